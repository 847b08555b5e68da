import { DirPathError } from '../../core/errors.ts';
import { hashId, hashName, ROOT_DIRECTORY } from '../../core/filesystem/placement.ts';

/** What fits in Node's default heap with room to spare. */
export const MAX_ENTRIES = 10_000_000;

const NO_CHILDREN: Entry[] = [];

/** A file or directory. Names are bytes, held as Latin-1 strings. */
export class Entry {
  /** Dense, and used again after a removal. */
  id = 0;
  name = '';
  /** The root is its own parent. */
  parent: Entry = this;
  /** Undefined for a file. */
  children: Map<string, Entry> | undefined;
  /** The id that the index gives a directory. */
  directoryId = ROOT_DIRECTORY;
  // Both are kept signed, which V8 stores without allocating.
  nameHash = 0;
  pathHash = 0;
  /** Entries in its subtree, itself included. */
  size = 1;

  get isRoot(): boolean {
    return this.parent === this;
  }

  get path(): string[] {
    const names: string[] = [];
    for (let at: Entry = this; !at.isRoot; at = at.parent) names.push(at.name);
    return names.reverse();
  }

  list(): Iterable<Entry> {
    return this.children?.values() ?? NO_CHILDREN;
  }

  /** Itself and all below it, parents first. */
  subtree(): Entry[] {
    const entries: Entry[] = [this];
    for (const entry of entries)
      if (entry.children) for (const child of entry.list()) entries.push(child);
    return entries;
  }

  isWithin(ancestor: Entry): boolean {
    let at: Entry = this;
    while (at !== ancestor && !at.isRoot) at = at.parent;
    return at === ancestor;
  }
}

function setName(entry: Entry, name: string): void {
  const bytes = Buffer.from(name, 'latin1');
  // A copy, since a slice would keep the whole block of input alive.
  entry.name = bytes.toString('latin1');
  entry.nameHash = hashName(bytes) | 0;
  for (const below of entry.subtree())
    below.pathHash = hashId(below.nameHash >>> 0, below.parent.pathHash) | 0;
}

function grow(directory: Entry, change: number): void {
  for (let at = directory; ; at = at.parent) {
    at.size += change;
    if (at.isRoot) return;
  }
}

/** The namespace that all strategies place. */
export class Tree {
  readonly root = Object.assign(new Entry(), { children: new Map<string, Entry>() });
  readonly #entries: (Entry | undefined)[] = [undefined];
  readonly #freeIds: number[] = [];
  #lastDirectoryId = ROOT_DIRECTORY;
  /** Every strategy asks for these, so they are kept until the tree changes. */
  #lists: { entries?: Entry[]; parentsFirst?: Entry[] } | undefined;

  /** The root is no entry. */
  get size(): number {
    return this.root.size - 1;
  }

  /** Above every id in use. */
  get idLimit(): number {
    return this.#entries.length;
  }

  /** In the order of their creation, until one is removed. */
  entries(): readonly Entry[] {
    this.#lists ??= {};
    this.#lists.entries ??= this.#entries.filter((entry) => entry !== undefined);
    return this.#lists.entries;
  }

  /** With the root. */
  parentsFirst(): readonly Entry[] {
    this.#lists ??= {};
    this.#lists.parentsFirst ??= this.root.subtree();
    return this.#lists.parentsFirst;
  }

  directories(): Entry[] {
    return this.entries().filter((entry) => entry.children);
  }

  add(parent: Entry, name: string): Entry {
    if (this.size === MAX_ENTRIES)
      throw new DirPathError(
        'EFBIG',
        `the tree has more than ${MAX_ENTRIES} entries; plan for a part of it`,
      );
    const entry = new Entry();
    entry.id = this.#freeIds.pop() ?? this.#entries.length;
    this.#entries[entry.id] = entry;
    this.#attach(entry, parent, name);
    return entry;
  }

  /** The entry at a path, which is added if need be, with all that lead to it. */
  ensure(names: string[], onAdded?: (entry: Entry) => void): Entry {
    let entry: Entry = this.root;
    for (const [at, name] of names.entries()) {
      const known = entry.children?.get(name);
      entry = known ?? this.add(entry, name);
      if (at < names.length - 1) this.makeDirectory(entry);
      if (!known) onAdded?.(entry);
    }
    return entry;
  }

  find(names: string[]): Entry | undefined {
    return names.reduce<Entry | undefined>((entry, name) => entry?.children?.get(name), this.root);
  }

  /** Ids are given out in sequence, as the index does. */
  makeDirectory(entry: Entry, directoryId = this.#lastDirectoryId + 1): Map<string, Entry> {
    if (!entry.children) {
      entry.children = new Map();
      entry.directoryId = directoryId;
      this.#lastDirectoryId = Math.max(this.#lastDirectoryId, directoryId);
    }
    return entry.children;
  }

  remove(entry: Entry): void {
    this.#detach(entry);
    for (const { id } of entry.subtree()) {
      this.#entries[id] = undefined;
      this.#freeIds.push(id);
    }
  }

  move(entry: Entry, parent: Entry, name: string): void {
    this.#detach(entry);
    this.#attach(entry, parent, name);
  }

  /**
   * Looks at the tree as if the entry had another name. Nothing is left changed, not even an order.
   */
  asRenamed<T>(entry: Entry, name: string, look: () => T): T {
    const before = entry.name;
    setName(entry, name);
    const seen = look();
    setName(entry, before);
    return seen;
  }

  /** A tree of what is below one of this tree's directories. */
  below(top: Entry): Tree {
    const tree = new Tree();
    const copies = new Map<Entry, Entry>([[top, tree.root]]);
    for (const entry of this.entries()) {
      const parent = copies.get(entry.parent);
      if (!parent) continue;
      const copy = tree.add(parent, entry.name);
      if (!entry.children) continue;
      tree.makeDirectory(copy);
      copies.set(entry, copy);
    }
    return tree;
  }

  #attach(entry: Entry, parent: Entry, name: string): void {
    this.#lists = undefined;
    entry.parent = parent;
    setName(entry, name);
    this.makeDirectory(parent).set(entry.name, entry);
    grow(parent, entry.size);
  }

  #detach(entry: Entry): void {
    this.#lists = undefined;
    entry.parent.children?.delete(entry.name);
    grow(entry.parent, -entry.size);
  }
}
