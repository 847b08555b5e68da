import { hashName } from '../../../core/filesystem/placement.ts';
import { HASH_END } from '../../../core/filesystem/shards.ts';
import { MAX_PAGE_ENTRIES } from '../../../core/limits.ts';
import type { ListedEntry } from '../../../core/protocol/mds-operations.ts';
import { listEntries } from '../../cluster/list-entries.ts';
import type { Listing } from '../../cluster/listing.ts';
import { textOf } from '../../journal/local-directory.ts';
import { directoryEntry, ENTRY_BYTES, entryReply, openReply } from '../kernel/replies.ts';
import { type Finish, type Handlers, numberAt, type Request } from '../kernel/request.ts';
import type { DirectoryInode } from '../state/directory-inode.ts';
import { delegatedFile, listedFile } from '../state/file-inode.ts';
import { Handles } from '../state/handles.ts';
import type { MountParts } from '../state/parts.ts';
import { syncJournal } from './opening.ts';

// The offset after an entry is made of its name's hash and its rank among the names with that hash.
// So an offset from `telldir` still means the same place after other entries have come and gone, or
// the directory has been split.

const HASH_BYTES = 4;
const RANKS = 2 ** 16;
/** Offsets 1 and 2 are those after "." and "..". */
const AFTER_DOTS = 2;
const DOTS = [Buffer.from('.'), Buffer.from('..')];
/** In a listing, this leaves the lookup for later. */
const NOT_LOOKED_UP = entryReply(null, 0);

const hashAt = (offset: number): number => Math.floor((offset - AFTER_DOTS) / RANKS);
const offsetBefore = (hash: number): number => AFTER_DOTS + hash * RANKS;

function cursorAt(hash: number): Buffer {
  const cursor = Buffer.alloc(HASH_BYTES);
  cursor.writeUInt32BE(hash);
  return cursor;
}

interface Listed {
  entries: ListedEntry[];
  cursor: Buffer | null;
}

type NumberedEntry = ListedEntry & { offset: number };

/** The page of a directory that one handle is reading. */
interface Page {
  /** The offset before its first entry. */
  start: number;
  entries: NumberedEntry[];
  cursor: Buffer | null;
}

const endOf = (page: Page): number => page.entries.at(-1)?.offset ?? page.start;

function* entriesAfter(
  { id, parent }: DirectoryInode,
  { entries }: Page,
  offset: number,
): Generator<NumberedEntry> {
  for (const [at, name] of DOTS.entries())
    if (at >= offset) yield { name, type: 'directory', id: at ? parent : id, offset: at + 1 };
  // A page can have a whole shard, and a reply has room for few entries.
  let first = 0;
  for (let end = entries.length; first < end; ) {
    const middle = (first + end) >>> 1;
    if ((entries[middle] as NumberedEntry).offset <= offset) first = middle + 1;
    else end = middle;
  }
  for (let at = first; at < entries.length; at++) yield entries[at] as NumberedEntry;
}

export function listingHandlers(parts: MountParts): Handlers {
  const { cluster, inodes, kernelCache, delegations, listings } = parts;
  const open = new Handles<{ page?: Page; journalLosses: number }>();

  /** All that is left of the shard, if that is delegated. */
  function listLocally(id: number, from: Buffer): Listed | undefined {
    const hash = from.readUInt32BE();
    const shard = delegations.usable?.tree.shards
      .get(id)
      ?.find(({ at, contents }) => at.shard <= hash && hash < contents.end);
    if (!shard) return undefined;
    const { end } = shard.contents;
    return { entries: shard.list(from), cursor: end === HASH_END ? null : cursorAt(end) };
  }

  /** A cursor with a name is one of a server's, from the middle of a run of equal hashes. */
  async function listWhole(id: number, from: Buffer): Promise<Listed | undefined> {
    const listing = from.length === HASH_BYTES ? await listings.forListing(id) : undefined;
    return listing && { entries: listing.listFrom(from.readUInt32BE()), cursor: null };
  }

  async function readPage(inode: DirectoryInode, start: number, from: Buffer): Promise<Page> {
    await delegations.usable?.taking(inode.id);
    const options = { cursor: from, limit: MAX_PAGE_ENTRIES, withAttributes: false };
    const { entries, cursor } =
      listLocally(inode.id, from) ??
      (await listWhole(inode.id, from)) ??
      (await inode.use((directory) => listEntries(cluster, directory, options)));
    let offset = start;
    const numbered = entries.map(({ name, type, id }) => {
      offset = Math.max(offset, offsetBefore(hashName(name))) + 1;
      return { name, type, id, offset };
    });
    return { start, entries: numbered, cursor };
  }

  /** The page with the entries after `offset`, or the last one. */
  async function pageAt(
    inode: DirectoryInode,
    offset: number,
    known: Page | undefined,
  ): Promise<Page> {
    let page = known;
    if (!page || offset < page.start || offset > endOf(page)) {
      page = await readPage(inode, offsetBefore(hashAt(offset)), cursorAt(hashAt(offset)));
    }
    while (page.cursor && offset >= endOf(page))
      page = await readPage(inode, endOf(page), page.cursor);
    return page;
  }

  // These answer a file's lookup ahead of time, if that costs no call. They look at the name again,
  // since the page may be older than a change to it. Call them only from a `Finish`.

  function lookUpListed(
    parent: DirectoryInode,
    listing: Listing,
    { name, id }: ListedEntry,
  ): Buffer {
    const hash = hashName(name);
    const record = listing.find(hash, name);
    const found = record?.[2] === id && listing.describe(record);
    if (!(found && 'attributes' in found) || inodes.isOverfull) return NOT_LOOKED_UP;
    const fetched = listedFile(parts, listing, hash, found);
    const shown = inodes.countFile(fetched.file, parent, name).show(fetched);
    return entryReply(shown, kernelCache.allowName(parent.node, name, listing.ofNames));
  }

  /** In a delegated directory, only a removal is likely to come to the file. */
  function lookUpDelegated(parent: DirectoryInode, { name, type, id }: ListedEntry): Buffer {
    const { usable } = delegations;
    if (!usable?.isRemoving) return NOT_LOOKED_UP;
    const text = textOf(name);
    const isThere = usable.tree.shards.get(parent.id)?.some(({ entries }) => {
      const entry = entries.get(text);
      return entry?.id === id && entry.type === type;
    });
    const fetched = isThere && delegatedFile(parts, id);
    if (!fetched) return NOT_LOOKED_UP;
    const shown = inodes.countFile(fetched.file, parent, name).show(fetched);
    return entryReply(shown, kernelCache.allowName(parent.node, name, usable.validity()));
  }

  async function readdir(
    { node, body }: Request,
    { withLookups }: { withLookups: boolean },
  ): Promise<Finish | undefined> {
    const inode = inodes.directory(node);
    const listing = open.get(numberAt(body, 0));
    const offset = numberAt(body, 8);
    if (hashAt(offset) >= 2 ** 32) return undefined;
    // `rewinddir` must show the directory as it is now.
    const page = await pageAt(
      inode,
      Math.max(AFTER_DOTS, offset),
      offset === 0 ? undefined : listing.page,
    );
    listing.page = page;
    return () => {
      const records: Buffer[] = [];
      const whole = withLookups ? listings.peek(inode.id) : undefined;
      const lookUp = (entry: ListedEntry): Buffer => {
        if (entry.type === 'directory') return NOT_LOOKED_UP;
        return whole ? lookUpListed(inode, whole, entry) : lookUpDelegated(inode, entry);
      };
      let room = body.readUInt32LE(16);
      for (const entry of entriesAfter(inode, page, offset)) {
        const record = directoryEntry(entry.name, entry.type, entry.id, entry.offset);
        room -= record.length + (withLookups ? ENTRY_BYTES : 0);
        if (room < 0) break;
        if (withLookups) records.push(lookUp(entry));
        records.push(record);
      }
      return Buffer.concat(records);
    };
  }

  return {
    opendir: () => () => openReply(open.add({ journalLosses: delegations.losses })),

    releasedir({ body }) {
      open.take(numberAt(body, 0));
      return undefined;
    },

    async fsyncdir({ node, body }) {
      const inode = inodes.directory(node);
      const ofJournal = await syncJournal(parts, open.get(numberAt(body, 0)));
      return () => {
        const loss = inode.unreportedLoss ?? ofJournal;
        inode.unreportedLoss = undefined;
        if (loss) throw loss;
        return [];
      };
    },

    readdir: (request) => readdir(request, { withLookups: false }),
    readdirplus: (request) => readdir(request, { withLookups: true }),
  };
}
