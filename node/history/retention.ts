import type { Catalog } from '../../core/protocol/history-operations.ts';
import type { History, SlotSnapshot } from '../schema/values.ts';

// What a slot must keep of its past. These functions only decide.

/**
 * Undo rows are looked through this many times in one window, so they take up to an eighth more
 * than it needs.
 */
const SWEEPS_PER_WINDOW = 8;
const MIN_SWEEP_STEP_MS = 1000;

/**
 * Whether a chunk that died with this stamp is part of a state that can still be read or rebuilt.
 */
export function isChunkNeeded(
  { sinceMs, snapshots, loss }: History,
  chunk: number,
  diedMs: number,
): boolean {
  if (loss === 'unknown' || (sinceMs !== null && diedMs > sinceMs)) return true;
  return snapshots.some(({ cut }) => cut !== null && diedMs > cut.atMs && chunk < cut.nextId);
}

export function startRecording(history: History, nowMs: number): History {
  if (history.sinceMs !== null) return history;
  const clockMs = Math.max(history.clockMs, nowMs);
  return { ...history, clockMs, sinceMs: clockMs };
}

function livingSnapshots(
  { snapshots }: History,
  catalog: Catalog,
  nextId: () => number,
): SlotSnapshot[] {
  const isUnderWay = ({ number }: SlotSnapshot): boolean =>
    number > catalog.lastNumber || catalog.reading.some((snapshot) => snapshot.number === number);
  const checkpoints = catalog.checkpoints.map(({ number, atMs }): SlotSnapshot => {
    // A slot that has lost its record of a checkpoint takes every chunk that it has now to be in
    // it.
    const cut = snapshots.find((snapshot) => snapshot.number === number)?.cut ?? {
      atMs,
      nextId: nextId(),
    };
    return { number, fromMs: null, cut };
  });
  return [...checkpoints, ...snapshots.filter(isUnderWay)];
}

function nextSince(
  history: History,
  snapshots: SlotSnapshot[],
  catalog: Catalog,
  windowMs: number,
  nowMs: number,
): number | null {
  const { sinceMs } = history;
  const readFrom = snapshots.flatMap(({ fromMs }) => fromMs ?? []);
  if (sinceMs === null || (windowMs === 0 && readFrom.length === 0)) return null;
  const wanted = Math.min(Math.max(nowMs - windowMs, catalog.expiredToMs), ...readFrom);
  const holdsAny = history.undoBytes + history.chunkBytes > 0;
  const isWorthIt =
    holdsAny && wanted - sinceMs >= Math.max(MIN_SWEEP_STEP_MS, windowMs / SWEEPS_PER_WINDOW);
  return wanted > sinceMs && (isWorthIt || catalog.expiredToMs > sinceMs) ? wanted : sinceMs;
}

const describe = (snapshots: SlotSnapshot[]): string =>
  snapshots.map(({ number, fromMs }) => `${number} ${fromMs}`).join();

/**
 * Lets go of what neither the window nor a snapshot needs. Gives `history` itself if that is
 * nothing, and null for all.
 */
export function release(
  history: History,
  catalog: Catalog,
  { windowMs, nowMs, nextId }: { windowMs: number; nowMs: number; nextId(): number },
): History | null {
  const snapshots = livingSnapshots(history, catalog, nextId);
  const sinceMs = nextSince(history, snapshots, catalog, windowMs, nowMs);
  const loss = history.loss && catalog.checkpoints.length > 0 ? 'predates checkpoints' : null;
  if (
    sinceMs === history.sinceMs &&
    loss === history.loss &&
    describe(snapshots) === describe(history.snapshots)
  ) {
    const isUnused =
      sinceMs === null && snapshots.length === 0 && history.swept === history.revision;
    return isUnused ? null : history;
  }
  const afterSnapshots = snapshots.map(({ cut }) => (cut ? cut.atMs + 1 : 0));
  const clockMs = Math.max(history.clockMs, sinceMs ?? 0, ...afterSnapshots);
  return { ...history, clockMs, sinceMs, snapshots, loss, revision: history.revision + 1 };
}
