// Reads a data directory as docs/formats.md describes it. It uses none of the product's code, so
// what it finds in a fixture does not change when that code does.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { open } from 'lmdb';
import { unpack } from 'msgpackr';

/** The slot of a server's own rows. */
export const OWN_SLOT = 0xffff;

const HEADER_BYTES = 16;
const LAST_BATCH = 2 ** 31;

export interface StoredRow {
  slot: number;
  /** The tag and the fields, in Latin-1. */
  key: string;
  /** Without the checksum. */
  value: Buffer;
}

export interface StoredData {
  /** The rows in LMDB. */
  flushed: StoredRow[];
  /** The first generation of the log that LMDB does not have yet. */
  generation: number;
  /** The records of the log that LMDB does not have yet. */
  records: Buffer[];
  /** Every row that those records write, in their order. */
  logged: StoredRow[];
  /** The rows that a slot has once those records are applied. */
  recovered: StoredRow[];
}

type Effect = [key: string, value: Buffer | null];

export async function readStoredData(directory: string): Promise<StoredData> {
  const flushed = await readDatabase(directory);
  const generation = flushed.find(({ slot, key }) => slot === OWN_SLOT && key === 'g');
  if (!generation) throw new Error(`${directory} has no log generation`);
  const first: number = unpack(generation.value);
  const records = [...(await readLog(directory, first)), ...(await readLog(directory, first + 1))];

  const logged: StoredRow[] = [];
  const ofSlots = flushed.filter(({ slot }) => slot !== OWN_SLOT);
  const recovered = new Map(ofSlots.map((row) => [`${row.slot} ${row.key}`, row]));
  for (const record of records) {
    const change = unpack(record);
    const slot: number = change[1];
    for (const [key, value] of effectsOf(change)) {
      if (value === null) {
        recovered.delete(`${slot} ${key}`);
      } else {
        logged.push({ slot, key, value });
        recovered.set(`${slot} ${key}`, { slot, key, value });
      }
    }
  }
  return { flushed, generation: first, records, logged, recovered: [...recovered.values()] };
}

function effectsOf(change: unknown[]): Effect[] {
  if (change[0] === 'append') return unpack(change[3] as Buffer)[1];
  return change[0] === 'patch' ? (change[2] as Effect[]) : [];
}

async function readDatabase(directory: string): Promise<StoredRow[]> {
  const options = { keyEncoding: 'binary', encoding: 'binary', readOnly: true } as const;
  const database = open<Buffer, Buffer>(join(directory, 'rows.mdb'), options);
  const rows = Array.from(database.getRange(), ({ key, value }) => ({
    slot: key.readUInt16BE(),
    key: key.toString('latin1', 2),
    value: Buffer.from(value.subarray(4)),
  }));
  await database.close();
  return rows;
}

async function readLog(directory: string, generation: number): Promise<Buffer[]> {
  const { member } = JSON.parse(await readFile(join(directory, 'member.json'), 'utf8'));
  let rest = await readFile(join(directory, `log.${generation % 2}`));
  const records: Buffer[] = [];
  while (rest.length >= HEADER_BYTES && rest.readUInt32BE(0) === generation) {
    const end = HEADER_BYTES + (rest.readUInt32BE(4) % LAST_BATCH);
    let body = rest.subarray(HEADER_BYTES, end);
    if (rest.readUInt32BE(8) !== crc32(body)) break;
    if (rest.readUInt32BE(12) !== crc32(rest.subarray(0, 12), crc32(member))) break;
    while (body.length > 0) {
      const recordEnd = 4 + body.readUInt32BE();
      records.push(body.subarray(4, recordEnd));
      body = body.subarray(recordEnd);
    }
    rest = rest.subarray(end);
  }
  return records;
}
