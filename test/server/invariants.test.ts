import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { packTable } from '../../core/cluster/table.ts';
import { systemEnvironment } from '../../core/system/environment.ts';
import { LOG_ENTRY } from '../../node/schema/log-records.ts';
import { openDataDirectory } from '../../node/storage/data-directory.ts';
import { Store } from '../../node/storage/store.ts';
import { oneSlotTable } from './one-slot-table.ts';

const entry = (epoch) => LOG_ENTRY.encode({ epoch, effects: [['k', Buffer.from(`${epoch}`)]] });
const table = (...args) => ['table', packTable(oneSlotTable(...args))];

let scratch: string;
let disk: Awaited<ReturnType<typeof openDataDirectory>>;
let store: Store;

beforeEach(async () => {
  scratch = await mkdtemp(join(tmpdir(), 'dirpath-test-'));
  disk = await openDataDirectory(scratch, 'mds');
  store = await Store.open(disk, systemEnvironment.clock, (error) => expect.fail(String(error)));
  store.record(table({ version: 7, epoch: 5, primary: 'a' }));
  store.record(['verify', 0, 5]);
  store.record(['append', 0, 0, entry(5)]);
});
afterEach(async () => {
  await store.flush();
  await disk.close();
  await rm(scratch, { recursive: true });
});

test.each([
  ['committed never passes the sequence', ['append', 0, 2, entry(6)], ['append', 0, 1, entry(6)]],
  ["a slot's entries never fall", ['append', 0, 0, entry(4)], ['append', 0, 0, entry(5)]],
  ['verified epoch never falls', ['verify', 0, 4], ['verify', 0, 5]],
  [
    'table versions only rise',
    table({ version: 7, epoch: 5, primary: 'a' }),
    table({ version: 8, epoch: 5, primary: 'a' }),
  ],
  [
    "a slot's epoch never falls",
    table({ version: 8, epoch: 4, primary: 'a' }),
    table({ version: 8, epoch: 6, primary: 'a' }),
  ],
  [
    'one primary in an epoch',
    table({ version: 8, epoch: 5, primary: 'b' }),
    table({ version: 8, epoch: 6, primary: 'b' }),
  ],
])('a record is checked before it is logged: %s', (what, wrong, nearestRight) => {
  const { logBytes } = store;
  expect(() => store.record(wrong)).toThrow(what);
  expect(store.logBytes).toBe(logBytes);
  expect(String(store.get(0, 'k'))).toBe('5');
  store.record(nearestRight);
  expect(store.logBytes).toBeGreaterThan(logBytes);
});

test('a copy is patched only while it is incomplete, and may then take older entries', () => {
  const patch = ['patch', 0, [['k', null]]];
  expect(() => store.record(patch)).toThrow('only entries change a complete copy');
  store.record(['restart', 0, { sequence: 0, chain: 0 }]);
  store.record(patch);
  expect(store.get(0, 'k')).toBeUndefined();
  store.record(['append', 0, 0, entry(4)]);
  expect(String(store.get(0, 'k'))).toBe('4');
});

test('a commit notice cannot pass the sequence', () => {
  expect(() => store.copy(0).commit(2)).toThrow('committed never passes the sequence');
  store.copy(0).commit(1);
  expect(store.copy(0).committed).toBe(1);
});
