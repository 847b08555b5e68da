import { DirPathError } from '../../core/errors.ts';
import { inThePast, READS_OF_THE_PAST } from '../../core/protocol/history-operations.ts';
import { type Layout, list, readLayout } from '../../core/protocol/mds-operations.ts';
import type { Host } from '../replica/host.ts';
import type { Primary } from '../replica/primary.ts';
import { changeHistory, historyOf } from '../replica/recorder.ts';
import { WriteBatch } from '../replica/write-batch.ts';
import { entryPrefix } from '../schema/key-parts.ts';
import { PREPARED_ROW } from '../schema/rows.ts';
import type { History } from '../schema/values.ts';
import { type Call, type Route, route, type ServiceContext } from '../service/service.ts';
import type { Participant } from '../transactions/participant.ts';
import { Blocked } from '../transactions/reservations.ts';
import { PastRows } from './past-rows.ts';

/** A time that this server's clock has not reached is waited for if it is this near. */
const MAX_AHEAD_MS = 15_000;
/** Bounds one step of work in a directory that has had very many names since. */
export const MAX_SKIPPED_ROWS = 4096;

const iso = (ms: number): string => new Date(ms).toISOString();

/** Null if the window is off, or has yet to begin. */
export function windowStart(
  { table }: Primary,
  { sinceMs }: History,
  nowMs: number,
): number | null {
  const windowMs = table.retention?.windowMs ?? 0;
  return windowMs === 0 || sinceMs === null ? null : Math.max(sinceMs, nowMs - windowMs);
}

/** Views and their callers' steps. */
export class Past {
  readonly #host: Host;
  readonly #participant: Participant | undefined;

  /** The index has no `participant`: it reserves rows for nobody. */
  constructor(host: Host, participant: Participant | undefined) {
    this.#host = host;
    this.#participant = participant;
  }

  /** After this, the slot has every change that will ever be stamped up to the time. */
  async settle(call: Call, atMs: number): Promise<void> {
    const work = (batch: WriteBatch): void => {
      const nowMs = this.#host.clusterClock.nowMs();
      const { clockMs } = this.#checkKept(call.primary, batch, atMs);
      if (clockMs <= atMs) {
        if (atMs - nowMs > MAX_AHEAD_MS)
          throw new DirPathError(
            'ERANGE',
            `${iso(atMs)} is in the future; the cluster's time is ${iso(nowMs)}`,
          );
        if (atMs >= nowMs) throw new DirPathError('EAGAIN', `it is not ${iso(atMs)} yet`);
        changeHistory(batch, { clockMs: nowMs });
      }
      for (const { key, value: prepared } of batch.first(PREPARED_ROW, Number.POSITIVE_INFINITY))
        if (prepared.stampMs <= atMs) throw new Blocked(key.slice(1));
    };
    await (this.#participant ? this.#participant.run(call, work) : call.run(work));
  }

  /** Runs `work` on the slot as it was. It must have been settled. */
  read<T>(
    call: Call,
    atMs: number,
    maxSkipped: number,
    work: (batch: WriteBatch, rows: PastRows) => T,
  ): Promise<T> {
    return call.run((batch) => {
      this.#checkKept(call.primary, batch, atMs);
      const rows = new PastRows(this.#host.store, this.#host.hasPast, atMs, maxSkipped);
      return work(new WriteBatch(rows, batch.slot, atMs), rows);
    });
  }

  #checkKept(primary: Primary, batch: WriteBatch, atMs: number): History {
    const history = historyOf(batch);
    if (history.snapshots.some(({ fromMs, cut }) => fromMs !== null && cut?.atMs === atMs))
      return history;
    if (!primary.table.retention?.windowMs)
      throw new DirPathError(
        'ERANGE',
        'the cluster keeps no history; set spec.history.windowSeconds',
      );
    const startMs = windowStart(primary, history, this.#host.clusterClock.nowMs());
    if (startMs === null) throw new DirPathError('EAGAIN', 'history is just being turned on');
    if (atMs < startMs)
      throw new DirPathError(
        'ERANGE',
        `${iso(atMs)} is outside the history window, which starts at ${iso(startMs)}`,
      );
    return history;
  }
}

/**
 * The service's own reads once more, on a view. So the past has the same rules and permissions as
 * the present had.
 */
export function pastRoutes(routes: Route[], past: Past, { grants }: ServiceContext): Route[] {
  const reads = routes.filter(({ definition }) => READS_OF_THE_PAST.includes(definition.name));
  return reads.map(({ definition: operation, handle }) =>
    route(inThePast(operation), async (call, { atMs, args }) => {
      await past.settle(call, atMs);
      const isListing = operation.name === list.name;
      let stoppedAt: string | undefined;
      const run: Call['run'] = (work) =>
        past.read(
          call,
          atMs,
          isListing ? MAX_SKIPPED_ROWS : Number.POSITIVE_INFINITY,
          (batch, rows) => {
            const result = work(batch);
            ({ stoppedAt } = rows);
            return result;
          },
        );
      // Grants are tied to the claims, so what was allowed at one time opens nothing at another.
      const claims = { ...call.claims, atMs };
      const result = await handle({ ...call, claims, run }, args);
      if (stoppedAt !== undefined)
        return {
          ...(result as object),
          cursor: Buffer.from(stoppedAt.slice(entryPrefix(0).length), 'latin1'),
        };
      if (operation.name === readLayout.name) {
        for (const extent of (result as Layout).extents)
          extent.grant = grants.forChunk(call.claims, 'read', extent.chunk).grant;
      }
      return result;
    }),
  );
}
