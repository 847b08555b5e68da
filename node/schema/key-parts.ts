import { HASH_END } from '../../core/filesystem/shards.ts';
import type { Extent } from '../../core/protocol/mds-operations.ts';
import type { Row } from './keys.ts';
import { idInKey, idKey, prefixRange, uint32Key } from './keys.ts';
import type { ResourceKind } from './rows.ts';
import { CHILD_ROW, ENTRY_ROW, EXTENT_ROW, RESOURCE_LETTERS, UNDO_ROW } from './rows.ts';
import type { Place } from './values.ts';

// Reading the keys of rows.ts back, and the ranges of keys that share their first parts.

const SESSION_CHARACTERS = 16;
const ID_CHARACTERS = idKey(0).length;

export const shardInKey = (key: string): number =>
  Buffer.from(key.slice(-4), 'latin1').readUInt32BE();

export const entryPrefix = (directory: number): string => ENTRY_ROW.tag + idKey(directory);

export const nameInKey = (key: string): Buffer =>
  Buffer.from(key.slice(entryPrefix(0).length + 4), 'latin1');

/** The keys of the entries whose hashes are from `start` up to `end`. */
export function entryRange(
  directory: number,
  start: number,
  end: number,
): [from: string, to: string] {
  const prefix = entryPrefix(directory);
  return [
    prefix + uint32Key(start),
    end === HASH_END ? prefixRange(prefix)[1] : prefix + uint32Key(end),
  ];
}

export function placeInKey(child: string): Place {
  return { parent: idInKey(child), name: Buffer.from(child.slice(1 + ID_CHARACTERS), 'latin1') };
}

export function decodeExtent(key: string, value: Buffer): Extent {
  const { length, chunk, chunkOffset } = EXTENT_ROW.decode(value);
  return { start: idInKey(key, 1) - length, length, chunk, chunkOffset };
}

export function extentRow(file: number, extent: Extent): Row {
  return EXTENT_ROW.row(file, extent.start + extent.length, extent);
}

export const sessionInOpenKey = (key: string): string => key.slice(1 + ID_CHARACTERS);

export interface SessionResource {
  session: string;
  kind: ResourceKind;
  /** Of the chunk, file or directory. */
  id: number;
}

export function resourceInKey(key: string): SessionResource {
  const rest = key.slice(1 + SESSION_CHARACTERS);
  const kinds = Object.keys(RESOURCE_LETTERS) as ResourceKind[];
  return {
    session: key.slice(1, 1 + SESSION_CHARACTERS),
    kind: kinds.find((kind) => RESOURCE_LETTERS[kind] === rest[0]) as ResourceKind,
    id: idInKey(rest),
  };
}

export const stampInUndoKey = (undo: string): number => idInKey(undo.slice(-1 - ID_CHARACTERS));

export const keyInUndoKey = (undo: string): string => undo.slice(1, -1 - ID_CHARACTERS);

/** Sorts after all undo rows of the row with this key, and before those of the next. */
export const afterUndoOf = (key: string): string => `${UNDO_ROW.tag}${key}\x01`;

/** The bounds of a row's undo rows that are stamped after a time. */
export function undoAfter(key: string, atMs: number): [from: string, to: string] {
  return [UNDO_ROW.key(key, atMs + 1), afterUndoOf(key)];
}

export const childKeyAt = ({ parent, name }: Place): string => CHILD_ROW.key(parent, name);
