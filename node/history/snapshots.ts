import { DirPathError } from '../../core/errors.ts';
import { makeId } from '../../core/filesystem/placement.ts';
import {
  beginSlotSnapshot,
  freezeSlot,
  type MetadataTier,
  sealSlot,
} from '../../core/protocol/history-operations.ts';
import { counterOf } from '../namespace/counter.ts';
import type { Host } from '../replica/host.ts';
import { changeHistory, historyOf } from '../replica/recorder.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import type { SlotSnapshot } from '../schema/values.ts';
import { type Route, route } from '../service/service.ts';
import { startRecording } from './retention.ts';

export const snapshotLost = (): DirPathError =>
  new DirPathError(
    'ERANGE',
    'the state that was being read is no longer kept, after a long stall or a loss; try again',
  );

export function snapshotIn(batch: WriteBatch, number: number): SlotSnapshot {
  const snapshot = historyOf(batch).snapshots.find((candidate) => candidate.number === number);
  if (!snapshot || snapshot.fromMs === null) throw snapshotLost();
  return snapshot;
}

/** A slot's part in `withSnapshot`. */
export function snapshotRoutes(tier: MetadataTier, { clusterClock }: Host): Route[] {
  return [
    route(beginSlotSnapshot[tier], (call, { number, purpose }) =>
      call.run((batch) => {
        const history = startRecording(historyOf(batch), clusterClock.nowMs());
        if (history.snapshots.some((snapshot) => snapshot.number === number)) return null;
        if (history.loss === 'unknown')
          throw new DirPathError('EAGAIN', 'the checkpoints are not known yet');
        if (history.loss && purpose === 'scheduled checkpoint') {
          throw new DirPathError(
            'EBUSY',
            'metadata was lost, and new checkpoints would push out those from before; run `dirpath rebuild`, or `dirpath checkpoint` to go on without it',
          );
        }
        changeHistory(batch, {
          ...history,
          snapshots: [...history.snapshots, { number, fromMs: history.clockMs, cut: null }],
          loss: purpose === 'backup' ? history.loss : null,
        });
        return null;
      }),
    ),

    route(freezeSlot[tier], (call, { number }) =>
      call.run((batch) => {
        snapshotIn(batch, number);
        const clockMs = Math.max(
          historyOf(batch).clockMs,
          tier === 'index' ? clusterClock.nowMs() : 0,
        );
        return { token: call.primary.recorder.freeze(number), clockMs };
      }),
    ),

    route(sealSlot[tier], (call, { number, token, atMs }) =>
      call.run((batch) => {
        const snapshot = snapshotIn(batch, number);
        const counter = counterOf(batch);
        // If the entry then fails, a retry finds no freeze, and the holder starts over.
        if (!call.primary.recorder.thaw(number, token)) return null;
        const { snapshots, clockMs } = historyOf(batch);
        const sealed: SlotSnapshot = { ...snapshot, cut: { atMs, nextId: makeId(counter, 0) } };
        changeHistory(batch, {
          clockMs: Math.max(clockMs, atMs + 1),
          snapshots: snapshots.map((other) => (other.number === number ? sealed : other)),
        });
        return counter;
      }),
    ),
  ];
}
