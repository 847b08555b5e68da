import { randomBytes } from 'node:crypto';
import { mkdir, open } from 'node:fs/promises';
import { join } from 'node:path';
import type { BenchReport } from '../../client/bench/bench.ts';
import { MiB } from '../../core/limits.ts';
import { memoryOf, run, type Site } from './site.ts';
import { dirpathIn } from './systems.ts';

const FILES = 2000;
const LARGE_MIB = 1024;
export const PROCESSES = [1, 8];

/** By the name of what was measured. */
export type Figures = Record<string, number>;

export async function perSecond(amount: number, work: () => Promise<void>): Promise<number> {
  const startedAt = performance.now();
  await work();
  return Math.round((amount * 1000) / (performance.now() - startedAt));
}

async function sequential({ mounts }: Site): Promise<Figures> {
  const block = randomBytes(MiB);
  const found = Buffer.alloc(MiB);
  const written = await perSecond(LARGE_MIB, async () => {
    const file = await open(join(mounts[0], 'large'), 'wx');
    for (let number = 0; number < LARGE_MIB; number++) {
      block.writeUInt32BE(number);
      await file.write(block);
    }
    await file.sync();
    await file.close();
  });
  const read = await perSecond(LARGE_MIB, async () => {
    const file = await open(join(mounts[1], 'large'));
    for (let number = 0; number < LARGE_MIB; number++) {
      block.writeUInt32BE(number);
      await file.read(found, 0, MiB, null);
      if (!found.equals(block)) throw new Error(`MiB ${number} of the large file is wrong`);
    }
    await file.close();
  });
  return { 'write 1 GiB, MiB/s': written, 'read 1 GiB, MiB/s': read };
}

/**
 * The phases of `program` with each number of processes, then the servers' memory, then the large
 * file.
 */
export async function throughMounts(site: Site, program: string): Promise<Figures> {
  const figures: Figures = {};
  for (const processes of PROCESSES) {
    const [first, second] = site.mounts.map((mount) => join(mount, `run${processes}`)) as [
      string,
      string,
    ];
    await mkdir(first);
    const lines = (await run(program, first, second, String(processes), String(FILES / processes)))
      .trim()
      .split('\n');
    for (const [phase, rate] of lines.map((line) => line.split('\t')))
      figures[`${phase}, ${processes}`] = Number(rate);
  }
  const { resident, proportional } = await memoryOf(site.servers);
  return {
    ...figures,
    'resident MiB': resident,
    'proportional MiB': proportional,
    ...(await sequential(site)),
  };
}

export async function throughLibrary(site: Site): Promise<Figures> {
  const figures: Figures = {};
  for (const [name, files, batch, concurrency] of [
    ['single', 20_000, 1, 256],
    ['batched', 100_000, 250, 16],
  ] as const) {
    const flags = Object.entries({ operations: 'create,stat', files, batch, concurrency }).map(
      ([flag, value]) => `--${flag}=${value}`,
    );
    const { results }: BenchReport = JSON.parse(
      await run(...dirpathIn(site), 'bench', '--json', ...flags),
    );
    for (const { operation, perSecond } of results)
      figures[`library ${operation}, ${name}`] = perSecond;
  }
  return figures;
}

export function mediansOf(runs: Figures[]): Figures {
  const median = (values: number[]): number =>
    values.sort((a, b) => a - b)[(values.length - 1) >> 1] as number;
  return Object.fromEntries(
    Object.keys(runs[0] ?? {}).map((name) => [
      name,
      median(runs.flatMap((each) => each[name] ?? [])),
    ]),
  );
}
