import { deepStrictEqual, equal } from 'node:assert/strict';
import { hasCode } from '../../../core/errors.ts';
import type { Session } from '../cluster/cluster.ts';
import type { Probe } from './actors.ts';

export const CROWD = '/crowd';
const FIRST_NAMES = 10;
const PAGE_ENTRIES = 4;

/**
 * A directory that only grows. Two clients race to create each name, while a third lists it in
 * short pages.
 */
export const crowd: Probe = async (actors) => {
  const { random, cluster } = actors;
  const [lister, ...racers] = await Promise.all([
    actors.connect('lister'),
    actors.connect('racer-0'),
    actors.connect('racer-1'),
  ]);
  const existing: string[] = [];
  const create = ({ client }: Session, name: string): Promise<boolean> =>
    client.writeFile(`${CROWD}/${name}`, '', { exclusive: true }).then(
      () => existing.push(name) > 0,
      (error) => (hasCode(error, 'EEXIST') ? false : Promise.reject(error)),
    );
  await lister.client.mkdir(CROWD);
  await Promise.all(Array.from({ length: FIRST_NAMES }, (_, at) => create(lister, `n${at}`)));

  actors.repeat(lister, 1000, async () => {
    const name = `n${existing.length}`;
    const outcomes = await Promise.all(
      racers.map((racer) =>
        cluster.scheduler.sleep(random.between(0, 8)).then(() => create(racer, name)),
      ),
    );
    equal(
      outcomes.filter(Boolean).length,
      1,
      `${name} was created ${outcomes.filter(Boolean).length} times`,
    );
  });

  const list = async (gapMs: number): Promise<void> => {
    const [throughout, listed] = [[...existing], [] as string[]];
    for (let cursor: string | null | undefined; cursor !== null; ) {
      const page = await lister.client.listPage(CROWD, { cursor, limit: PAGE_ENTRIES });
      listed.push(...page.entries.map(({ name }) => String(name)));
      ({ cursor } = page);
      await cluster.scheduler.sleep(random.between(0, gapMs));
    }
    equal(new Set(listed).size, listed.length, `a listing has a name twice: ${listed}`);
    const missing = throughout.filter((name) => !listed.includes(name));
    deepStrictEqual(missing, [], `a listing lacks ${missing}`);
  };
  actors.repeat(lister, 1000, () => list(random.pick([5, 400])));
  return () => list(0);
};
