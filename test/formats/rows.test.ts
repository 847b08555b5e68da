import { readFile, rm } from 'node:fs/promises';
import { unpack } from 'msgpackr';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { INITIAL_LEVEL } from '../../core/cluster/feature-level.ts';
import { decodeTrusted, encode } from '../../core/codec.ts';
import { LOG_ENTRY, type LogRecord } from '../../node/schema/log-records.ts';
import type { RowKind } from '../../node/schema/row-kind.ts';
import { ROW_KINDS } from '../../node/schema/rows.ts';
import { openDataDirectory } from '../../node/storage/data-directory.ts';
import { readLog } from '../../node/storage/log.ts';
import { RELEASES } from '../release/build.ts';
import { findGaps } from './coverage.ts';
import { type Fixture, type StoredServer, unpackFixture } from './fixture.ts';
import { KeyReader, RELEASED_ROWS } from './released-rows.ts';
import { OWN_SLOT, readStoredData, type StoredData, type StoredRow } from './stored-data.ts';
import { STORED_NAMES } from './stored-names.ts';

/** A kind's name is its tier and its tag, such as `mds f`. */
const TODAYS_KINDS = Object.entries(ROW_KINDS).flatMap(([tier, kinds]) =>
  kinds.map(({ tag, level }) => ({ name: `${tier} ${tag}`, level })),
);

const RELEASED_KINDS = Object.entries(RELEASED_ROWS).flatMap(([tier, rows]) =>
  Object.entries(rows).map(([tag, released]) => ({ name: `${tier} ${tag}`, tier, tag, released })),
);

/** No operation of an OSD has its result remembered, and `r` lasts only while a server starts. */
const NEVER_AT_REST = ['osd Q', 'own r'];

const namesOf = (kinds: { name: string }[]): string[] => kinds.map(({ name }) => name).sort();

const hex = (bytes: Buffer): string => bytes.toString('hex');

/** The names in a value at any depth, joined by dots. */
function pathsIn(value: unknown): string[] {
  if (Array.isArray(value)) return value.flatMap(pathsIn);
  if (value?.constructor !== Object) return [];
  return Object.entries(value).flatMap(([name, field]) => [
    name,
    ...pathsIn(field).map((path) => `${name}.${path}`),
  ]);
}

test('no two kinds of row in a tier share a tag', () => {
  const names = namesOf(TODAYS_KINDS);
  expect(names).toEqual([...new Set(names)]);
});

test('a kind of row that the first release lacks needs a higher feature level', () => {
  const released = namesOf(RELEASED_KINDS);
  const initial = TODAYS_KINDS.filter(({ level }) => level === INITIAL_LEVEL);
  expect(namesOf(initial)).toEqual([...released, ...NEVER_AT_REST].sort());
});

test('docs/formats.md lists every kind of row, and no other', async () => {
  const page = await readFile(new URL('../../docs/formats.md', import.meta.url), 'utf8');
  const lines = page.matchAll(/^\| ((?:index|MDS|OSD|own)[^|]*) \| (`[^|]*`) \|/gm);
  const listed = [...lines].flatMap(([, tiers, tags]) =>
    tiers
      .split(', ')
      .flatMap((tier) => tags.split(', ').map((tag) => `${tier.toLowerCase()} ${tag[1]}`)),
  );
  expect(listed.sort()).toEqual(namesOf(TODAYS_KINDS));
});

describe.each(RELEASES)('the bytes that %s has stored', (commit) => {
  let fixture: Fixture;
  const servers: (StoredServer & StoredData)[] = [];
  const rowsByKind = new Map<string, StoredRow[]>();

  beforeAll(async () => {
    fixture = await unpackFixture(commit);
    for (const server of fixture.servers) {
      const data = await readStoredData(server.directory);
      servers.push({ ...server, ...data });
      for (const row of [...data.flushed, ...data.logged]) {
        const name = `${row.slot === OWN_SLOT ? 'own' : server.role} ${row.key[0]}`;
        rowsByKind.set(name, [...(rowsByKind.get(name) ?? []), row]);
      }
    }
  });

  afterAll(() => fixture && rm(fixture.root, { recursive: true }));

  test('have every kind of row and of log record, and open transactions', async () => {
    expect([...rowsByKind.keys()].sort()).toEqual(namesOf(RELEASED_KINDS));
    expect(await findGaps(fixture.servers)).toEqual([]);
  });

  test.for(RELEASED_KINDS)(
    'of the rows $name mean the same today, and are written the same',
    ({ name, tier, tag, released }) => {
      const kind: RowKind<unknown[], unknown> = ROW_KINDS[tier].find((kind) => kind.tag === tag);
      for (const { key, value } of rowsByKind.get(name)) {
        expect(kind.key(...released.id(new KeyReader(key)))).toBe(key);
        const decoded = kind.decode(value);
        expect(decoded).toEqual(released.value(value));
        expect(hex(kind.encode(decoded))).toBe(hex(value));
      }
    },
  );

  test.for(Object.entries(STORED_NAMES))('of the rows %s have known names', ([name, known]) => {
    const stored = new Set(rowsByKind.get(name).flatMap(({ value }) => pathsIn(unpack(value))));
    const isKnown = (path: string): boolean =>
      known.some((other) => other === path || other.startsWith(`${path}.`));
    expect(stored.size).toBeGreaterThan(0);
    expect([...stored].filter((path) => !isKnown(path))).toEqual([]);
  });

  test('of each log are read as the same records', async () => {
    for (const { directory, role, generation, records } of servers) {
      const disk = await openDataDirectory(directory, role);
      const read = await readLog(disk, generation).finally(() => disk.close());
      expect(read.map(hex)).toEqual(records.map(hex));
    }
  });

  test('of each log record mean the same today, and are written the same', () => {
    for (const bytes of servers.flatMap(({ records }) => records)) {
      const record = decodeTrusted<LogRecord>(bytes);
      expect(hex(encode(record))).toBe(hex(bytes));
      if (record[0] !== 'append') continue;
      const [, , , entry] = record;
      const [epoch, effects] = unpack(entry);
      expect(LOG_ENTRY.decode(entry)).toEqual({ epoch, effects });
      expect(hex(LOG_ENTRY.encode({ epoch, effects }))).toBe(hex(entry));
    }
  });
});
