import { hashName } from '../../core/filesystem/placement.ts';
import type { Directory } from '../../core/protocol/index-operations.ts';
import type { DirectoryContents, ListedEntry } from '../../core/protocol/mds-operations.ts';
import type { Located } from '../../core/protocol/values.ts';
import type { Xattr } from '../../core/protocol/xattr-operations.ts';

/** A file's entry has a grant. */
export type LocalEntry = Pick<ListedEntry, 'type' | 'id' | 'grant'>;

/** Names are kept as text, which can be a key and holds no larger buffer alive. */
export const textOf = (name: Buffer): string => name.toString('latin1');
export const nameOf = (text: string): Buffer => Buffer.from(text, 'latin1');

/** All the names of a shard that is delegated to this mount. */
export class LocalShard {
  readonly at: Omit<Located, 'grant'>;
  readonly entries = new Map<string, LocalEntry>();
  /** Replaced at each change, since replies share it. */
  contents: DirectoryContents;

  constructor({ id, shard, slot }: Omit<Located, 'grant'>, contents: DirectoryContents) {
    this.at = { id, shard, slot };
    this.contents = contents;
  }

  /** It may have been split just before it was delegated. */
  answersFor(name: Buffer): boolean {
    return hashName(name) < this.contents.end;
  }

  /** Undefined removes the name. */
  set(text: string, entry: LocalEntry | undefined, nowNs: bigint): void {
    const before = this.entries.get(text);
    if (entry) this.entries.set(text, entry);
    else this.entries.delete(text);
    const added = Number(entry?.type === 'directory') - Number(before?.type === 'directory');
    this.contents = {
      ...this.contents,
      entries: this.entries.size,
      subdirectories: this.contents.subdirectories + added,
      mtimeNs: nowNs,
      ctimeNs: nowNs,
    };
  }

  /** The entries from a cursor of the servers' on, in the servers' order. */
  list(cursor: Buffer): ListedEntry[] {
    const from = { hash: cursor.readUInt32BE(), name: cursor.subarray(4) };
    const compare = (a: typeof from, b: typeof from): number =>
      a.hash - b.hash || a.name.compare(b.name);
    return Array.from(this.entries, ([text, { type, id }]) => {
      const name = nameOf(text);
      return { name, type, id, hash: hashName(name) };
    })
      .filter((entry) => compare(entry, from) >= 0)
      .sort(compare);
  }
}

/** A directory whose own row is delegated to this mount. */
export interface LocalDirectory {
  /** Replaced at each change. One that this journal made has an empty grant. */
  row: Directory;
  xattrs: Xattr[];
  /** Set if this journal made it. All that is below it was then made by this journal too. */
  parent: number | undefined;
}
