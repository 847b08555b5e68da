import { DirPathError } from '../../core/errors.ts';
import { checkAccess, READ, SEARCH } from '../../core/filesystem/permissions.ts';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import { HASH_END } from '../../core/filesystem/shards.ts';
import { MAX_BATCH_BYTES } from '../../core/protocol/batch-operations.ts';
import { MAX_LISTED_ENTRIES, packDetails } from '../../core/protocol/journal-operations.ts';
import { fileGroupTopic } from '../../core/protocol/lease.ts';
import {
  type ListedShard,
  type Part,
  readLayouts,
  readShards,
} from '../../core/protocol/listing-operations.ts';
import type { Access, ListedEntry } from '../../core/protocol/mds-operations.ts';
import { type EntryRecord, packEntries } from '../../core/protocol/packed-entries.ts';
import type { Granted } from '../../core/protocol/values.ts';
import { readDelegation } from '../namespace/delegation.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { HEADER_ROW } from '../schema/rows.ts';
import { type Call, type Route, route } from '../service/service.ts';
import { ifOrdinary, readFile, readHeader, reserversIn } from '../transactions/reservations.ts';
import { follow, type Opener } from './attributes.ts';
import { layoutOf } from './contents.ts';
import { readEntries } from './listing.ts';
import { checkShard, type MdsParts } from './parts.ts';

/** About what one extent takes in a reply. */
const EXTENT_BYTES = 100;
/** Of names and links' targets. A reply ends with the first shard that passes it. */
const MAX_TEXT_BYTES = MAX_BATCH_BYTES;
/** A listing of this many takes a few milliseconds, so little is lost if it is soon recalled. */
const CHEAP_ENTRIES = 512;

function recordOf(
  batch: WriteBatch,
  directory: number,
  entry: ListedEntry,
  opener: Opener,
): EntryRecord {
  const { name, type, id } = entry;
  if (type === 'directory') return [name, type, id];
  const { grants, claims, caller } = opener;
  const found = ifOrdinary(() => follow(batch, directory, entry, opener));
  if (!(found && 'attributes' in found))
    return [name, type, id, found?.grant ?? grants.forFile(claims, { id, caller, access: 0 })];
  return [name, type, id, found.grant, packDetails(found), found.target];
}

/** Reads whole directories, and the layouts of many files, for mounts. */
export function wholeShardRoutes({ grants, host }: MdsParts): Route[] {
  const readShard = (
    call: Call,
    batch: WriteBatch,
    granted: Granted,
    access: Access,
    room: { entries: number; textBytes: number },
  ): Part<ListedShard> | null => {
    const { id } = granted;
    const [directory, at] = checkShard(grants, call, { ...granted, shard: 0, slot: batch.slot });
    const { caller } = directory;
    checkAccess(caller, directory, READ | SEARCH);
    // Reading the header of a delegated shard would recall it.
    const header = readDelegation(batch, id)
      ? null
      : ifOrdinary(() => readHeader(batch, at) ?? null);
    // A transaction that is under way can be acknowledged before it gets here to recall a lease.
    if (header?.end !== HASH_END || reserversIn(batch, at, header).length > 0) return null;
    const ofNames = HEADER_ROW.key(id, 0);
    if (!host.leases.areQuiet([ofNames], { isCheap: header.entries <= CHEAP_ENTRIES })) return null;
    const withoutEntries = { value: { contents: header, entries: null }, topics: [ofNames] };
    if (header.entries > room.entries || room.textBytes <= 0) return withoutEntries;

    const { entries, cursor } = readEntries(batch, at, header, null, room.entries);
    if (cursor) return withoutEntries;
    const atHome = entries.filter(
      (entry) => entry.type !== 'directory' && homeSlotOf(entry.id) === batch.slot,
    );
    const groups = [...new Set(atHome.map((entry) => fileGroupTopic(entry.id)))];
    if (!host.leases.areQuiet(groups)) return null;
    const opener = { grants, claims: call.claims, caller, access };
    const records = entries.map((entry) => {
      const record = recordOf(batch, id, entry, opener);
      const [name, type, , , , target] = record;
      room.textBytes -= name.length + (target?.length ?? 0);
      if (!target || room.textBytes > 0) return record;
      const grant = grants.forFile(call.claims, { id: entry.id, caller, access: 0 });
      return [name, type, entry.id, grant] satisfies EntryRecord;
    });
    return {
      value: { contents: header, entries: packEntries(records) },
      topics: [ofNames, ...groups],
    };
  };

  return [
    route(readShards, (call, { shards, access }) =>
      call.run((batch) => {
        const room = { entries: 0, textBytes: MAX_TEXT_BYTES };
        let entriesLeft = MAX_LISTED_ENTRIES;
        const parts = shards.map(({ maxEntries, ...granted }) => {
          room.entries = Math.min(maxEntries, entriesLeft);
          const part = readShard(call, batch, granted, access, room);
          if (part?.value.entries) entriesLeft -= part.value.contents.entries;
          return part;
        });
        batch.dependencies = parts.flatMap((part) => part?.topics ?? []);
        return parts;
      }),
    ),

    route(readLayouts, ({ claims, run }, { files }) =>
      run((batch) => {
        let bytes = 0;
        return files.map((granted) => {
          const { id, access } = grants.file(claims, granted);
          if (!(access & READ)) throw new DirPathError('EBADF');
          if (homeSlotOf(id) !== batch.slot || bytes >= MAX_BATCH_BYTES) return null;
          const file = ifOrdinary(() => readFile(batch, id) ?? null);
          if (!file) return null;
          const layout = layoutOf(batch, { grants, claims }, id, file, {
            offset: 0,
            length: file.size,
          });
          bytes += layout.inline.length + layout.extents.length * EXTENT_BYTES;
          return layout;
        });
      }),
    ),
  ];
}
