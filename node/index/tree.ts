import { decodeTrusted, encode } from '../../core/codec.ts';
import { DirPathError } from '../../core/errors.ts';
import type { Ownership } from '../../core/filesystem/permissions.ts';
import { ROOT_DIRECTORY } from '../../core/filesystem/placement.ts';
import { type Sharded, shardsOf } from '../../core/filesystem/shards.ts';
import { NO_VOLUME } from '../../core/protocol/volume-operations.ts';
import type { ShardAddress } from '../namespace/records.ts';
import { xattrKey } from '../namespace/xattrs.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { idKey } from '../schema/keys.ts';
import type { Tree } from '../transactions/unlinking.ts';

/** (parent, name) → id, owner, mode. */
export const CHILD_TAG = 'c';
/** id → parent, name. */
export const PARENT_TAG = 'p';
export const ROOT_KEY = 'o';
/** Marks the directories whose row has a list of shards. */
export const PLACED_TAG = 's';
/** Followed by a volume's directory: its limit in bytes. */
export const QUOTA_TAG = 'q';

/** Bounds the walk to the root that each rename makes. */
export const MAX_DEPTH = 4096;

export interface DirectoryRow extends Ownership, Sharded {
  ctimeNs: bigint;
  volume: number;
  hasXattrs: boolean;
}

export type Place = [parent: number, name: Buffer];

/** Anyone can start their own directory in a new cluster, as in /tmp. */
export const NEW_ROOT: DirectoryRow = {
  id: ROOT_DIRECTORY,
  uid: 0,
  gid: 0,
  mode: 0o1777,
  ctimeNs: 0n,
  shards: null,
  volume: NO_VOLUME,
  hasXattrs: false,
};

export const childKey = (parent: number, name: Buffer): string =>
  CHILD_TAG + idKey(parent) + name.toString('latin1');
export const parentKey = (directory: number): string => PARENT_TAG + idKey(directory);

export const quotaKey = (volume: number): string => QUOTA_TAG + idKey(volume);

export function decodeDirectoryRow(value: Buffer): DirectoryRow {
  type Fields = [number, number, number, number, bigint, Buffer | null, number, boolean];
  const [id, uid, gid, mode, ctimeNs, shards, volume, hasXattrs] = decodeTrusted<Fields>(value);
  return { id, uid, gid, mode, ctimeNs, shards, volume, hasXattrs };
}

export function encodeDirectoryRow({
  id,
  uid,
  gid,
  mode,
  ctimeNs,
  shards,
  volume,
  hasXattrs,
}: DirectoryRow): Buffer {
  return encode([id, uid, gid, mode, ctimeNs, shards, volume, hasXattrs]);
}

/**
 * The rows of the index. A directory's path is nowhere spelled out, so a rename touches only its
 * own rows.
 */
export class DirectoryTree implements Tree {
  /** Of the MDS tier. */
  readonly slotCount: number;
  readonly #batch: WriteBatch;

  constructor(batch: WriteBatch, slotCount: number) {
    this.slotCount = slotCount;
    this.#batch = batch;
  }

  child(parent: number, name: Buffer): DirectoryRow | undefined {
    const value = this.#batch.getBytes(childKey(parent, name));
    return value && this.#seen(decodeDirectoryRow(value));
  }

  find(directory: number): DirectoryRow | undefined {
    if (directory === ROOT_DIRECTORY) {
      const value = this.#batch.getBytes(ROOT_KEY);
      return this.#seen(value ? decodeDirectoryRow(value) : NEW_ROOT);
    }
    const place = this.placeOf(directory);
    return place && this.child(...place);
  }

  placeOf(directory: number): Place | undefined {
    return this.#batch.get<Place>(parentKey(directory));
  }

  /** From its parent up to the root. */
  *ancestorsOf(directory: number): Generator<number> {
    for (let depth = 0, at = directory; at !== ROOT_DIRECTORY; depth++) {
      if (depth === MAX_DEPTH)
        throw new DirPathError(
          'ENAMETOOLONG',
          `the directory is more than ${MAX_DEPTH} levels deep`,
        );
      [at] = this.#placeOrFail(at);
      yield at;
    }
  }

  ownershipOf(directory: number): DirectoryRow {
    const row = this.find(directory);
    if (!row) throw notIndexed(directory);
    return row;
  }

  shardsOf(directory: number): ShardAddress[] {
    return shardsOf(this.ownershipOf(directory), this.slotCount).map(({ start, slot }) => ({
      directory,
      shard: start,
      slot,
    }));
  }

  /** For an answer that must not tell a confined key of the directories that were looked at. */
  refuseLease(): void {
    this.#batch.dependencies = [];
  }

  isWithin(directory: number, ancestor: number): boolean {
    return directory === ancestor || [...this.ancestorsOf(directory)].includes(ancestor);
  }

  add(parent: number, name: Buffer, row: Omit<DirectoryRow, 'ctimeNs'>): DirectoryRow {
    this.#batch.put(parentKey(row.id), [parent, name] satisfies Place);
    this.#batch.count(1, 0);
    return this.update(row);
  }

  update(changed: Omit<DirectoryRow, 'ctimeNs'>, ctimeNs = this.#batch.nowNs): DirectoryRow {
    const { id, uid, gid, mode, shards, volume, hasXattrs } = changed;
    const key = id === ROOT_DIRECTORY ? ROOT_KEY : childKey(...this.#placeOrFail(id));
    const row = { id, uid, gid, mode, ctimeNs, shards, volume, hasXattrs };
    this.#batch.putBytes(key, encodeDirectoryRow(row));
    this.#batch.touch(parentKey(id));
    if (shards) this.#batch.put(PLACED_TAG + idKey(id), null);
    else if (this.#batch.peek(PLACED_TAG + idKey(id)) !== undefined)
      this.#batch.delete(PLACED_TAG + idKey(id));
    return row;
  }

  remove(directory: number): void {
    const { shards, volume, hasXattrs } = this.ownershipOf(directory);
    if (shards) this.#batch.delete(PLACED_TAG + idKey(directory));
    if (volume === directory) this.#batch.delete(quotaKey(volume));
    if (hasXattrs) this.#batch.delete(xattrKey(directory));
    this.#detach(directory);
  }

  move(directory: number, parent: number, name: Buffer): void {
    const row = this.ownershipOf(directory);
    this.#detach(directory);
    this.add(parent, name, row);
  }

  #detach(directory: number): void {
    this.#batch.delete(childKey(...this.#placeOrFail(directory)));
    this.#batch.delete(parentKey(directory));
    this.#batch.count(-1, 0);
  }

  /**
   * A lease names directories by id, so that it tells a confined key no name from above its root.
   */
  #seen(row: DirectoryRow): DirectoryRow {
    this.#batch.dependencies.push(parentKey(row.id));
    return row;
  }

  #placeOrFail(directory: number): Place {
    const place = this.placeOf(directory);
    if (!place) throw notIndexed(directory);
    return place;
  }
}

function notIndexed(directory: number): DirPathError {
  return new DirPathError(
    'EIO',
    `directory ${directory} is missing from the index; run \`dirpath fsck\``,
  );
}
