import { expect, test } from 'vitest';
import { ModelTier } from '../../../test/support/model-tier.ts';
import { TierController } from './tier-controller.ts';

const BYTES_PER_SECOND = 32 * 1024;
const POLL_MS = 250;

/** A controller of a tier of 1,024 slots, whose store counts what it is given. */
async function controlled() {
  const tier = new ModelTier({}, 3);
  const written = { bytes: 0, tables: 0 };
  const controller = new TierController('mds', {
    clock: { monotonicMs: () => tier.wallMs },
    store: {
      bytesPerSecond: BYTES_PER_SECOND,
      read: async () => ({ table: tier.table, revision: '' }),
      async swap(table) {
        written.bytes += JSON.stringify(table).length;
        written.tables++;
        tier.history.push(table);
        return '';
      },
    },
    storedTables: () => ({
      ...tier.observe(),
      tables: { mds: tier.table },
      found: {},
      strays: [],
      lost: [],
    }),
    observe: () => tier.observe(),
    stored() {},
  });
  const poll = async () => {
    tier.wallMs += POLL_MS;
    await controller.run();
  };
  /** There is a table to write at every poll. */
  const churn = async (seconds: number) => {
    for (let left = seconds * 1000; left > 0; left -= POLL_MS) {
      tier.spec.moveBytesPerSecond++;
      await poll();
    }
  };
  return { tier, written, poll, churn };
}

test('tables that can wait go out at once at first, and then at the rate of the store', async () => {
  const { written, churn } = await controlled();
  await churn(10);
  expect(written.tables).toBe(40);
  await churn(50);
  expect(written.bytes).toBeGreaterThan(175 * BYTES_PER_SECOND);
  expect(written.bytes).toBeLessThan(185 * BYTES_PER_SECOND);
});

test('a failover waits for no budget', async () => {
  const { tier, poll, churn } = await controlled();
  await churn(30);
  for (const ordinal of [0, 1]) {
    tier.server(ordinal).state = 'stopping';
    const before = tier.primariesOf(tier.server(ordinal));
    await poll();
    expect(tier.primariesOf(tier.server(ordinal))).toBeLessThan(before);
  }
});
