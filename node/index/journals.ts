import { type Deferred, deferred } from '../../core/concurrency.ts';
import { within } from '../../core/environment.ts';
import { DirPathError } from '../../core/errors.ts';
import { shardsOf } from '../../core/filesystem/shards.ts';
import * as operations from '../../core/protocol/journal-operations.ts';
import { journalEnded, requireJournal, reserveNumbers } from '../namespace/journal-row.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { JOURNAL_ROW, PARENT_ROW, SESSION_ROW } from '../schema/rows.ts';
import type { DirectoryRow, JournalRow } from '../schema/values.ts';
import { type Route, route } from '../service/service.ts';
import { applyJournalBatch, checkBatch } from '../transactions/journal-batch.ts';
import { delegateRow, holderOfRow } from './delegated-rows.ts';
import { changeDirectories } from './journal-batch.ts';
import type { IndexParts } from './parts.ts';
import { chooseAhead } from './removal-order.ts';
import type { SessionRegistry } from './sessions.ts';

/** Also lets this request see the rows that are delegated to the session. */
function enter(batch: WriteBatch, session: string): JournalRow {
  if (batch.get(SESSION_ROW, session) === undefined) throw journalEnded();
  batch.journal = session;
  return requireJournal(batch, session);
}

/** The index's side of mounts' journals. */
export function journalRoutes(parts: IndexParts, sessions: SessionRegistry): Route[] {
  const { environment, grants, host } = parts.context;
  /** By session. Each lasts for one call of `watchJournal`. */
  const watchers = new Map<string, Deferred<number>>();

  return [
    route(operations.openJournal, ({ claims, run }, { session, directory }) =>
      run((batch) => {
        const { caller, volume } = grants.directory(claims, directory);
        if (caller.uid !== 0) throw new DirPathError('EPERM', 'only root can have a journal');
        if (batch.get(JOURNAL_ROW, session)) throw new DirPathError('EEXIST');
        sessions.open(batch, session);
        batch.put(JOURNAL_ROW, session, { volume, numbers: [], bytes: 0 });
        return volume;
      }),
    ),

    route(operations.watchJournal, async ({ run }, { session }) => {
      if (!(await run((batch) => sessions.renew(batch, session)))) return null;
      const watcher = deferred<number>();
      watchers.set(session, watcher);
      const wanted = await within(environment.clock, operations.WATCH_MS, watcher.promise);
      if (watchers.get(session) === watcher) watchers.delete(session);
      return { wanted: wanted ?? null };
    }),

    route(operations.recallJournal, async (_, { session, directory }) => {
      watchers.get(session)?.resolve(directory);
      return null;
    }),

    route(operations.reserveDirectoryIds, ({ primary, run }, { session, count }) =>
      run((batch) => {
        const journal = enter(batch, session);
        primary.checkSpace();
        const first = reserveNumbers(batch, journal, count);
        batch.put(JOURNAL_ROW, session, journal);
        return first;
      }),
    ),

    route(operations.pinnedSlots, ({ claims, run }, { session, directory }) =>
      run((batch) => {
        enter(batch, session);
        const tree = parts.tree(batch);
        const { id } = parts.current(tree, claims, directory);
        tree.refuseLease();
        return parts.pinOver(tree, id)?.slots ?? null;
      }),
    ),

    route(operations.delegateDirectories, (call, { session, directory, name, limit, insists }) =>
      call.run((batch) => {
        const { volume } = enter(batch, session);
        const tree = parts.tree(batch);
        const { id: parent, caller } = parts.current(tree, call.claims, directory);
        if (caller.uid !== 0) throw new DirPathError('EPERM', 'only root can have a journal');
        // Extended attributes and further shards would have to be fetched too, and are rare.
        const isFree = (row: DirectoryRow): boolean =>
          row.volume === volume &&
          row.id !== volume &&
          !row.hasXattrs &&
          shardsOf(row, tree.slotCount).length === 1 &&
          holderOfRow(batch, row.id) === undefined &&
          (insists || !host.leases.isHeldByOthers([PARENT_ROW.key(row.id)], call.client));
        return chooseAhead(batch, { parent, name, limit }, isFree).map((row) => {
          delegateRow(batch, row.id, session);
          batch.touch(PARENT_ROW.key(row.id));
          return parts.describe(call.claims, caller, row);
        });
      }),
    ),

    route(operations.commitJournal.index, (call, journaled) =>
      parts.coordinator.transact(
        call,
        (transaction) => {
          const { batch } = transaction;
          const journal = enter(batch, journaled.session);
          const { volume = journal.volume, moves } = applyJournalBatch(transaction, journaled);
          checkBatch(volume === journal.volume, 'it spans volumes');
          changeDirectories(batch, parts.tree(batch), journal, journaled, moves);
          return null;
        },
        { journal: journaled.session },
      ),
    ),
  ];
}
