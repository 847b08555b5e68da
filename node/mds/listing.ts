import { checkAccess, READ, SEARCH } from '../../core/filesystem/permissions.ts';
import { homeSlotOf, ROOT_DIRECTORY, slotOfDirectory } from '../../core/filesystem/placement.ts';
import { HASH_END } from '../../core/filesystem/shards.ts';
import * as operations from '../../core/protocol/mds-operations.ts';
import { countEntries } from '../../core/protocol/placement-operations.ts';
import type { Located } from '../../core/protocol/values.ts';
import { attributesOf, getHeader } from '../namespace/records.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { entryPrefix, entryRange, nameInKey } from '../schema/key-parts.ts';
import { uint32Key } from '../schema/keys.ts';
import { ENTRY_ROW, FILE_ROW, HEADER_ROW } from '../schema/rows.ts';
import type { Header, ShardAddress } from '../schema/values.ts';
import type { DirectoryGrant } from '../service/grants.ts';
import { type Call, type Route, route } from '../service/service.ts';
import {
  Blocked,
  directoryGone,
  readFile,
  readHeader,
  reserversIn,
} from '../transactions/reservations.ts';
import { checkShard, type MdsParts } from './parts.ts';

/** A page of one shard. Its cursor is null at the shard's end. */
export function readEntries(
  batch: WriteBatch,
  { directory, shard }: Omit<ShardAddress, 'slot'>,
  header: Header,
  cursor: Buffer | null,
  limit: number,
): { entries: operations.ListedEntry[]; cursor: Buffer | null } {
  const prefix = entryPrefix(directory);
  const [start, end] = entryRange(directory, shard, header.end);
  const from = prefix + (cursor?.toString('latin1') ?? uint32Key(0));
  if (from < start || from >= end) throw directoryGone();
  const entries: operations.ListedEntry[] = [];
  for (const [key, value] of batch.range(from, end)) {
    if (entries.length === limit)
      return { entries, cursor: Buffer.from(key.slice(prefix.length), 'latin1') };
    entries.push({ name: nameInKey(key), ...ENTRY_ROW.decode(value) });
  }
  return { entries, cursor: null };
}

/**
 * Shows every change that was acknowledged before the request. It waits only for the transactions
 * that were under way when it arrived, so a busy directory cannot starve it.
 */
export function withSettled<T>(
  { grants, participant }: MdsParts,
  call: Call,
  located: Located,
  work: (batch: WriteBatch, directory: DirectoryGrant, header: Header) => T,
): Promise<T> {
  let earlier: Set<string> | undefined;
  return participant.run(call, (batch) => {
    const [directory, at] = checkShard(grants, call, located);
    const header = readHeader(batch, at);
    if (!header) throw directoryGone();
    const reservers = reserversIn(batch, at, header);
    earlier ??= new Set(reservers);
    const youngest = reservers
      .filter((transaction) => earlier?.has(transaction))
      .sort()
      .at(-1);
    if (youngest !== undefined) throw new Blocked(youngest);
    const result = work(batch, directory, header);
    // A transaction that is under way can be acknowledged before it gets here to recall a lease.
    if (reservers.length > 0) batch.dependencies = [];
    else batch.dependencies.push(HEADER_ROW.key(at.directory, at.shard));
    return result;
  });
}

export function listingRoutes(parts: MdsParts): Route[] {
  const { grants } = parts;
  return [
    route(operations.statDirectory, (call, { directory }) =>
      withSettled(parts, call, directory, (_, __, header) => header),
    ),

    route(
      operations.list,
      (call, { directory: located, cursor, limit, withAttributes, withGrants }) =>
        withSettled(parts, call, located, (batch, directory, header) => {
          const { caller } = directory;
          checkAccess(caller, directory, withAttributes || withGrants ? READ | SEARCH : READ);
          const page = readEntries(
            batch,
            { directory: directory.id, shard: located.shard },
            header,
            cursor,
            limit,
          );
          for (const entry of page.entries) {
            if (entry.type === 'directory') continue;
            const file =
              withAttributes && homeSlotOf(entry.id) === batch.slot
                ? readFile(batch, entry.id)
                : undefined;
            if (file) {
              entry.attributes = attributesOf(entry.id, file);
              batch.dependencies.push(FILE_ROW.key(entry.id));
            }
            if (withGrants || (withAttributes && !file))
              entry.grant = grants.forFile(call.claims, { id: entry.id, caller, access: 0 });
          }
          if (!page.cursor && header.end !== HASH_END)
            page.cursor = Buffer.from(uint32Key(header.end), 'latin1');
          return page;
        }),
    ),

    route(countEntries, ({ primary, run }, { slot, shards }) =>
      run((batch) =>
        shards.map(([directory, shard]) => {
          const misplacedRoot =
            directory === ROOT_DIRECTORY &&
            shard === 0 &&
            slot !== slotOfDirectory(directory, primary.table.slots.length);
          return misplacedRoot ? null : (getHeader(batch, directory, shard)?.entries ?? null);
        }),
      ),
    ),
  ];
}
