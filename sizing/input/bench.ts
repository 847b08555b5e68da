import { z } from 'zod';
import { DirPathError, messageOf } from '../../core/errors.ts';
import { readTextFile } from '../../core/text.ts';
import { OPERATIONS, type Operation } from '../model/step.ts';

const benchSchema = z.object({
  format: z.literal(1),
  metadataServers: z.int().min(1),
  results: z.array(
    z.object({ operation: z.string(), load: z.string(), perSecond: z.number().min(0) }),
  ),
});

/** The benchmark has no such operations. These do the same work. */
const STAND_INS: Partial<Record<Operation, Operation>> = { setattr: 'create', rmdir: 'mkdir' };

/** How many operations of each kind one server does in a second. */
export type Rates = Record<Operation, number>;

/** Reads the output of `dirpath bench --json`. Only its uniform load keeps every server busy. */
export async function readBench(file: string): Promise<Rates> {
  const text = await readTextFile(file);
  const refuse = (cause: string): Error =>
    new DirPathError('EINVAL', `${file}: ${cause}; give the output of \`dirpath bench --json\``);
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    throw refuse(messageOf(error));
  }
  const { data, error } = benchSchema.safeParse(value);
  if (!data)
    throw refuse(
      [z.core.toDotPath(error.issues[0]?.path ?? []), error.issues[0]?.message]
        .filter(Boolean)
        .join(': '),
    );
  const measured = new Map(
    data.results
      .filter(
        ({ operation, load, perSecond }) =>
          load === 'uniform' && perSecond > 0 && OPERATIONS.includes(operation as Operation),
      )
      .map(({ operation, perSecond }) => [operation, perSecond / data.metadataServers]),
  );
  if (measured.size === 0)
    throw refuse('it has no result for a metadata operation under uniform load');
  const slowest = Math.min(...measured.values());
  const rateOf = (operation: Operation): number =>
    measured.get(STAND_INS[operation] ?? operation) ?? slowest;
  return Object.fromEntries(OPERATIONS.map((operation) => [operation, rateOf(operation)])) as Rates;
}
