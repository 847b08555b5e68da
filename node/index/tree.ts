import { DirPathError } from '../../core/errors.ts';
import { ROOT_DIRECTORY } from '../../core/filesystem/placement.ts';
import { shardsOf } from '../../core/filesystem/shards.ts';
import { NO_VOLUME } from '../../core/protocol/volume-operations.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { childKeyAt } from '../schema/key-parts.ts';
import {
  CHILD_ROW,
  PARENT_ROW,
  PLACED_ROW,
  QUOTA_ROW,
  ROOT_ROW,
  XATTR_ROW,
} from '../schema/rows.ts';
import type { DirectoryRow, Place, ShardAddress } from '../schema/values.ts';
import type { Move, Tree } from '../transactions/unlinking.ts';
import { checkRowNotDelegated } from './delegated-rows.ts';

/** Bounds the walk to the root that each rename makes. */
export const MAX_DEPTH = 4096;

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

/**
 * The rows of the index. A directory's path is nowhere spelled out, so a rename touches only its
 * own rows.
 */
export class DirectoryTree implements Tree {
  /** Of the MDS tier. */
  readonly slotCount: number;
  readonly #batch: WriteBatch;

  readonly #placementOnly: boolean;

  /** With `placementOnly` it shows delegated rows too, since no journal changes where they lie. */
  constructor(batch: WriteBatch, slotCount: number, { placementOnly = false } = {}) {
    this.#placementOnly = placementOnly;
    this.slotCount = slotCount;
    this.#batch = batch;
  }

  child(parent: number, name: Buffer): DirectoryRow | undefined {
    const value = this.#batch.getBytes(CHILD_ROW.key(parent, name));
    return value && this.#seen(CHILD_ROW.decode(value));
  }

  find(directory: number): DirectoryRow | undefined {
    if (directory === ROOT_DIRECTORY) {
      const value = this.#batch.getBytes(ROOT_ROW.key());
      return this.#seen(value ? CHILD_ROW.decode(value) : NEW_ROOT);
    }
    const place = this.placeOf(directory);
    return place && this.child(place.parent, place.name);
  }

  placeOf(directory: number): Place | undefined {
    return this.#batch.get(PARENT_ROW, directory);
  }

  /** From its parent up to the root. */
  *ancestorsOf(directory: number): Generator<number> {
    for (let depth = 0, at = directory; at !== ROOT_DIRECTORY; depth++) {
      if (depth === MAX_DEPTH)
        throw new DirPathError(
          'ENAMETOOLONG',
          `the directory is more than ${MAX_DEPTH} levels deep`,
        );
      at = this.#placeOrFail(at).parent;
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

  add(
    parent: number,
    name: Buffer,
    row: Omit<DirectoryRow, 'ctimeNs'>,
    ctimeNs?: bigint,
  ): DirectoryRow {
    this.#batch.put(PARENT_ROW, row.id, { parent, name });
    this.#batch.count(1, 0);
    return this.update(row, ctimeNs);
  }

  update(changed: Omit<DirectoryRow, 'ctimeNs'>, ctimeNs = this.#batch.nowNs): DirectoryRow {
    const { id, uid, gid, mode, acl, defaultAcl, shards, volume, hasXattrs } = changed;
    const key = id === ROOT_DIRECTORY ? ROOT_ROW.key() : childKeyAt(this.#placeOrFail(id));
    const row = { id, uid, gid, mode, acl, defaultAcl, ctimeNs, shards, volume, hasXattrs };
    this.#batch.putBytes(key, CHILD_ROW.encode(row));
    this.#batch.touch(PARENT_ROW.key(id));
    if (shards) this.#batch.put(PLACED_ROW, id, null);
    else if (this.#batch.peek(PLACED_ROW, id) !== undefined) this.#batch.delete(PLACED_ROW.key(id));
    return row;
  }

  remove(directory: number): void {
    const { shards, volume, hasXattrs } = this.ownershipOf(directory);
    if (shards) this.#batch.delete(PLACED_ROW.key(directory));
    if (volume === directory) this.#batch.delete(QUOTA_ROW.key(volume));
    if (hasXattrs) this.#batch.delete(XATTR_ROW.key(directory));
    this.detach(directory);
  }

  /** All leave their places before any takes one, since two may swap them. */
  move(moves: Move[]): void {
    const rows = moves.map(({ directory, ...to }) => ({ row: this.ownershipOf(directory), to }));
    for (const { row } of rows) this.detach(row.id);
    for (const { row, to } of rows) this.add(to.parent, to.name, row);
  }

  /** The caller gives it another place in the same batch. */
  detach(directory: number): void {
    this.#batch.delete(childKeyAt(this.#placeOrFail(directory)));
    this.#batch.delete(PARENT_ROW.key(directory));
    this.#batch.count(-1, 0);
  }

  /**
   * A lease names directories by id, so that it tells a confined key no name from above its root.
   */
  #seen(row: DirectoryRow): DirectoryRow {
    if (!this.#placementOnly) checkRowNotDelegated(this.#batch, row.id);
    this.#batch.dependencies.push(PARENT_ROW.key(row.id));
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
