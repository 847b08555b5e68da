import { DirPathError } from '../../core/errors.ts';
import { type Caller, READ, WRITE } from '../../core/filesystem/permissions.ts';
import { homeSlotOf, makeId } from '../../core/filesystem/placement.ts';
import { INLINE_BYTES } from '../../core/limits.ts';
import * as operations from '../../core/protocol/journal-operations.ts';
import type { ListedEntry } from '../../core/protocol/mds-operations.ts';
import type { ArgsOf } from '../../core/protocol/operation.ts';
import type { Located } from '../../core/protocol/values.ts';
import { endDelegation, putDelegation, readDelegation } from '../namespace/delegation.ts';
import { NO_FILE, requireJournal, reserveNumbers } from '../namespace/journal-row.ts';
import { attributesOf, detailsTopic } from '../namespace/records.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { uint32Key } from '../schema/keys.ts';
import { DELEGATION_ROW, HEADER_ROW, JOURNAL_ROW, SESSION_RESOURCE_ROW } from '../schema/rows.ts';
import type { JournalRow } from '../schema/values.ts';
import type { DirectoryGrant } from '../service/grants.ts';
import { type Call, type Route, route } from '../service/service.ts';
import { applyJournalBatch, checkBatch } from '../transactions/journal-batch.ts';
import {
  checkFree,
  checkSettled,
  extentOfShard,
  ifOrdinary,
  readFile,
  readHeader,
} from '../transactions/reservations.ts';
import { beginUploads } from './chunks/uploads.ts';
import { readEntries } from './listing.ts';
import { checkShard, type MdsParts } from './parts.ts';
import { cleanUp } from './sessions.ts';

function detailsOf(batch: WriteBatch, { type, id }: ListedEntry): operations.FileDetails | null {
  if (type !== 'file' || homeSlotOf(id) !== batch.slot) return null;
  const file = ifOrdinary(() => readFile(batch, id) ?? null);
  if (file?.nlink !== 1) return null;
  const { version, hasXattrs, acl } = file;
  return operations.packDetails({ attributes: attributesOf(id, file), version, hasXattrs, acl });
}

/** An MDS's side of mounts' journals. */
export function journalRoutes(parts: MdsParts): Route[] {
  const { grants, participant, coordinator, quotas, room, sessions, host } = parts;

  /** The journal's row here, which is made if need be. The caller stores it. */
  const enter = (
    call: Call,
    batch: WriteBatch,
    session: string,
    { caller, volume }: DirectoryGrant,
  ): JournalRow => {
    if (caller.uid !== 0) throw new DirPathError('EPERM', 'only root can have a journal');
    const journal = batch.get(JOURNAL_ROW, session) ?? { volume, numbers: [], bytes: 0 };
    if (journal.volume !== volume) throw new DirPathError('EXDEV');
    batch.put(JOURNAL_ROW, session, journal);
    batch.put(SESSION_RESOURCE_ROW, session, 'journal', 0, null);
    sessions.watch(session, call.primary);
    return journal;
  };

  const describe = (
    { claims }: Call,
    caller: Caller,
    { name, type, id }: ListedEntry,
    details: operations.FileDetails | null,
  ): operations.DelegatedEntry => {
    if (type === 'directory') return [name, type, id];
    const grant = grants.forFile(claims, { id, caller, access: details ? READ | WRITE : 0 });
    return details ? [name, type, id, grant, details] : [name, type, id, grant];
  };

  const delegate = (
    call: Call,
    batch: WriteBatch,
    located: Located,
    {
      session,
      volume,
      maxEntries,
      insists,
      withDetails,
    }: Omit<ArgsOf<typeof operations.delegateShards>, 'shards'>,
  ): operations.DelegatedShard | null => {
    if (located.slot !== batch.slot)
      throw new DirPathError('EINVAL', `a shard is not in slot ${batch.slot}`);
    const [directory, at] = checkShard(grants, call, located);
    const { id, caller } = directory;
    const topics = [extentOfShard(at), HEADER_ROW.key(id, at.shard)];
    const isTaken = readDelegation(batch, id) || batch.hasWritten(DELEGATION_ROW.key(id));
    const isInUse = !insists && host.leases.isHeldByOthers(topics, call.client);
    if (isTaken || isInUse || directory.volume !== volume) return null;
    const header = readHeader(batch, at);
    if (!header || header.entries > maxEntries) return null;
    checkSettled(batch, at, header);
    const start = Buffer.from(uint32Key(at.shard), 'latin1');
    const { entries, cursor } = readEntries(batch, at, header, start, maxEntries);
    if (cursor) return null;
    enter(call, batch, session, directory);
    const lapsed = batch.get(DELEGATION_ROW, id);
    if (lapsed) endDelegation(batch, id, lapsed.session);
    putDelegation(batch, at, session);
    for (const topic of topics) batch.touch(topic);
    return {
      contents: header,
      entries: entries.map((entry) =>
        describe(call, caller, entry, withDetails ? detailsOf(batch, entry) : null),
      ),
    };
  };

  return [
    route(operations.delegateShards, (call, { shards, ...asked }) =>
      participant.run(call, (batch) => {
        batch.dependencies.push(detailsTopic(batch.slot));
        let entriesLeft = asked.maxEntries;
        return shards.map((located) => {
          const shard = delegate(call, batch, located, { ...asked, maxEntries: entriesLeft });
          entriesLeft -= shard?.entries.length ?? 0;
          return shard;
        });
      }),
    ),

    // A prepared batch only takes bytes away, so this need not wait for one.
    route(operations.reserveFiles, (call, { session, directory: granted, ids, bytes }) =>
      call.run((batch) => {
        const directory = grants.directory(call.claims, granted);
        const { caller, volume } = directory;
        // Waits until the quota is known, which is no reason to do without a journal.
        quotas.checkKnown(volume);
        if (!room.has(call.primary, volume, bytes)) return null;
        const journal = enter(call, batch, session, directory);
        const first = ids > 0 ? reserveNumbers(batch, journal, ids) : 0;
        batch.put(JOURNAL_ROW, session, { ...journal, bytes: journal.bytes + bytes });
        room.add(volume, batch.slot, JOURNAL_ROW.key(session));
        quotas.spend(batch, volume, bytes);
        return Array.from({ length: ids }, (_, index) => {
          const id = makeId(first + index, batch.slot);
          return { id, grant: grants.forFile(call.claims, { id, caller, access: READ | WRITE }) };
        });
      }),
    ),

    route(operations.allocateUploads, (call, { session, count }) =>
      call.run((batch) => {
        if (count * INLINE_BYTES > requireJournal(batch, session).bytes)
          throw new DirPathError('EINVAL', 'no room is reserved for that many chunks');
        return beginUploads(batch, NO_FILE, count, session).map((chunk) =>
          grants.forChunk(call.claims, 'write', chunk),
        );
      }),
    ),

    route(operations.commitJournal.mds, (call, journaled) =>
      coordinator.transact(
        call,
        (transaction) => {
          const { moves } = applyJournalBatch(transaction, journaled);
          const { shards, directories } = journaled;
          checkBatch(
            moves.size + directories.length === 0 && shards.every(({ fate }) => fate === 'kept'),
            'only the index changes directories',
          );
          return null;
        },
        { journal: journaled.session },
      ),
    ),

    route(operations.releaseJournal, (call, { session }) =>
      participant.run(call, (batch) => {
        checkFree(batch, JOURNAL_ROW.key(session), undefined);
        return !cleanUp(batch, session);
      }),
    ),
  ];
}
