import { DirPathError } from '../../core/errors.ts';
import { inherit, READ, WRITE } from '../../core/filesystem/permissions.ts';
import { makeId } from '../../core/filesystem/placement.ts';
import { MAX_PAGE_ENTRIES } from '../../core/limits.ts';
import * as operations from '../../core/protocol/delegation-operations.ts';
import type { Granted, Located } from '../../core/protocol/values.ts';
import { takeNumbers } from '../namespace/counter.ts';
import { delegationTopic, endDelegation, readDelegation } from '../namespace/delegation.ts';
import { getHeader, putHeader } from '../namespace/records.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { uint32Key } from '../schema/keys.ts';
import { DELEGATION_ROW, HEADER_ROW, SESSION_RESOURCE_ROW } from '../schema/rows.ts';
import type { Header, ShardAddress } from '../schema/values.ts';
import type { DirectoryGrant } from '../service/grants.ts';
import { type Call, type Route, route } from '../service/service.ts';
import {
  checkSettled,
  directoryGone,
  extentOfShard,
  readEntry,
  readHeader,
} from '../transactions/reservations.ts';
import type { Transaction } from '../transactions/transaction.ts';
import type { Name } from '../transactions/unlinking.ts';
import { BYTES_PER_DELEGATION } from './delegated-room.ts';
import { readEntries } from './listing.ts';
import { insertFile } from './new-files.ts';
import { checkShard, type MdsParts } from './parts.ts';

// Delegations of single shards, as the mounts of the first release use them. Later mounts have
// journals instead.

interface OwnDelegation {
  parent: DirectoryGrant;
  at: ShardAddress;
  header: Header;
  ids: number[];
}

function applyOne(
  transaction: Transaction,
  name: Name,
  header: Header,
  change: operations.DelegatedChange,
  ids: Set<number>,
): void {
  const { answerable, entry } = readEntry(transaction.batch, name.entry, header);
  const fits =
    change.kind === 'create'
      ? !entry && ids.delete(change.id)
      : entry?.id === change.id && entry.type !== 'directory';
  if (!answerable || !fits)
    throw new DirPathError('EINVAL', `the ${change.kind} of file ${change.id} does not apply`);
  if (change.kind === 'create') {
    // The directory can have got a default ACL since it was delegated.
    const inherited = inherit(name.parent, change.mode);
    insertFile(transaction.batch, name, { ...change, ...inherited, type: 'file', device: 0 });
    return;
  }
  transaction.file(change.id);
  transaction.change({ kind: 'links', file: change.id, by: -1 });
  transaction.change({ kind: 'entry', ...name.entry, before: entry, after: null });
}

export function delegationRoutes({
  grants,
  participant,
  coordinator,
  quotas,
  sessions,
  room,
  host,
}: MdsParts): Route[] {
  const enter = (call: Call, located: Located): [DirectoryGrant, ShardAddress] => {
    const entered = checkShard(grants, call, located);
    // The holder decides owners and modes itself.
    if (entered[0].caller.uid !== 0)
      throw new DirPathError('EPERM', 'only root can have a directory delegated');
    return entered;
  };

  const held = (
    call: Call,
    batch: WriteBatch,
    located: Located,
    session: string,
  ): OwnDelegation => {
    const [parent, at] = enter(call, located);
    const delegation = readDelegation(batch, at.directory);
    const header = getHeader(batch, at.directory, at.shard);
    if (delegation?.session !== session || delegation.shard !== at.shard || !header)
      throw new DirPathError(
        'ENOLCK',
        'the directory was taken back, since the session had expired',
      );
    return { parent, at, header, ids: delegation.ids };
  };

  const hasRoom = (call: Call, { volume }: DirectoryGrant, at: ShardAddress): boolean => {
    const isCounted = room.includes(at.slot, DELEGATION_ROW.key(at.directory));
    return room.has(call.primary, volume, isCounted ? 0 : BYTES_PER_DELEGATION);
  };

  /** Writes the row, with up to `count` more ids, which it returns. */
  const keep = (
    call: Call,
    batch: WriteBatch,
    { parent, at, ids }: OwnDelegation,
    session: string,
    count: number,
  ): Granted[] => {
    const length = hasRoom(call, parent, at)
      ? Math.min(count, operations.MAX_DELEGATED_IDS - ids.length)
      : 0;
    if (length > 0) room.add(parent.volume, at.slot, DELEGATION_ROW.key(at.directory));
    const first = length > 0 ? takeNumbers(batch, length) : 0;
    const added = Array.from({ length }, (_, index) => makeId(first + index, batch.slot));
    batch.put(DELEGATION_ROW, at.directory, {
      session,
      shard: at.shard,
      usedAtMs: batch.nowMs,
      ids: [...ids, ...added],
    });
    const { caller } = parent;
    return added.map((id) => ({
      id,
      grant: grants.forFile(call.claims, { id, caller, access: READ | WRITE }),
    }));
  };

  return [
    route(operations.delegate, (call, { directory, session, ids, maxEntries }) =>
      participant.run(call, (batch) => {
        const [parent, at] = enter(call, directory);
        const topics = [extentOfShard(at), HEADER_ROW.key(at.directory, at.shard)];
        const isShared =
          readDelegation(batch, at.directory) || host.leases.isHeldByOthers(topics, call.client);
        // The holder knows nothing of ACLs, and would show its programs the wrong modes.
        if (isShared || parent.defaultAcl || !hasRoom(call, parent, at)) return null;
        const header = readHeader(batch, at);
        if (!header) throw directoryGone();
        if (header.entries > maxEntries) return null;
        checkSettled(batch, at, header);
        for (const topic of topics) batch.touch(topic);
        const lapsed = batch.get(DELEGATION_ROW, at.directory);
        if (lapsed) endDelegation(batch, at.directory, lapsed.session);
        batch.put(SESSION_RESOURCE_ROW, session, 'delegation', at.directory, null);
        sessions.watch(session, call.primary);
        return keep(call, batch, { parent, at, header, ids: [] }, session, ids);
      }),
    ),

    route(operations.readDelegated, (call, { directory, session, cursor, withEntries }) =>
      call.run((batch) => {
        const { parent, at, header } = held(call, batch, directory, session);
        batch.dependencies.push(delegationTopic(at.directory));
        if (!withEntries) return { contents: header, entries: [], cursor: null };
        const page = readEntries(
          batch,
          at,
          header,
          cursor ?? Buffer.from(uint32Key(at.shard), 'latin1'),
          MAX_PAGE_ENTRIES,
        );
        for (const entry of page.entries) {
          if (entry.type === 'directory') continue;
          entry.grant = grants.forFile(call.claims, {
            id: entry.id,
            caller: parent.caller,
            access: 0,
          });
        }
        return { contents: header, ...page };
      }),
    ),

    route(
      operations.applyDelegated,
      (call, { directory, session, changes, changedNs, ids: wanted }) =>
        coordinator.transact(call, (transaction) => {
          const { batch } = transaction;
          const { parent, at, header, ids } = held(call, batch, directory, session);
          transaction.need(
            ...changes.flatMap(({ kind, id }) =>
              kind === 'unlink' ? { kind: 'file' as const, file: id } : [],
            ),
          );
          const unused = new Set(ids);
          let bytes = 0;
          for (const change of changes) {
            applyOne(
              transaction,
              { parent, entry: { ...at, name: change.name } },
              header,
              change,
              unused,
            );
            bytes += change.kind === 'create' ? change.data.length : 0;
          }
          if (changes.length > 0) {
            const counted = getHeader(batch, at.directory, at.shard) as Header;
            putHeader(batch, at.directory, at.shard, {
              ...counted,
              mtimeNs: changedNs,
              ctimeNs: changedNs,
            });
          }
          if (wanted === null) endDelegation(batch, at.directory, session);
          const added =
            wanted === null
              ? []
              : keep(call, batch, { parent, at, header, ids: [...unused] }, session, wanted);
          quotas.spend(batch, parent.volume, bytes);
          return added;
        }),
    ),
  ];
}
