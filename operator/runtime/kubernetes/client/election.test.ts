import { expect, test } from 'vitest';
import { systemEnvironment } from '../../../../core/system/environment.ts';
import type { Api, ObjectSpec } from './api.ts';
import { ELECTION_MS, Election } from './election.ts';

/** Two candidates for one lease, under a clock that only the test advances. */
function contest() {
  let nowMs = 0;
  let lease: ObjectSpec | undefined;
  const swap = async (_: string, objectSpec: ObjectSpec): Promise<void> => {
    if (objectSpec.metadata.resourceVersion !== lease?.metadata.resourceVersion)
      throw new Error('conflict');
    lease = {
      ...objectSpec,
      metadata: {
        ...objectSpec.metadata,
        resourceVersion: `${objectSpec.metadata.resourceVersion}+`,
      },
    };
  };
  const api = { get: async () => lease, create: swap, replace: swap } as unknown as Api;
  const clock = { ...systemEnvironment.clock, monotonicMs: () => nowMs };
  const first = new Election(api, clock, 'n', 'first');
  const second = new Election(api, clock, 'n', 'second');
  const run = async (rounds: number, ...candidates: Election[]): Promise<void> => {
    for (let round = 0; round < rounds; round++) {
      nowMs += ELECTION_MS;
      await Promise.allSettled(candidates.map((candidate) => candidate.campaign()));
      expect(first.leading && second.leading).toBe(false);
    }
  };
  return { first, second, run };
}

test('a leader stays while it renews, and steps down before a standby takes over', async () => {
  const { first, second, run } = contest();
  await run(30, first, second);
  expect([first.leading, second.leading]).toEqual([true, false]);
  await run(12, second);
  await run(5, first, second);
  expect([first.leading, second.leading]).toEqual([false, true]);
});

test('a standby takes over at once from a leader that resigns', async () => {
  const { first, second, run } = contest();
  await run(1, first, second);
  await first.resign();
  await run(1, second);
  expect(second.leading).toBe(true);
});
