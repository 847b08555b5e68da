import { FEATURE_LEVELS } from '../../core/cluster/feature-level.ts';
import type { PackedTable } from '../../core/cluster/table.ts';
import type { KeyRecord } from '../../core/security/key-records.ts';
import type { Effect } from './keys.ts';
import { asList } from './row-kind.ts';
import type { Position } from './values.ts';

/** One write of one slot, as it is replicated. */
export interface LogEntry {
  epoch: number;
  effects: Effect[];
}

export const LOG_ENTRY = asList<LogEntry>('epoch', 'effects');

/** A record of the write-ahead log, as MessagePack. Nothing changes a store but these. */
export type LogRecord =
  | [kind: 'append', slot: number, committed: number, entry: Buffer]
  | [kind: 'patch', slot: number, effects: Effect[]]
  | [kind: 'restart', slot: number, position: Position]
  | [kind: 'verify', slot: number, epoch: number]
  | [kind: 'forget', slot: number]
  | [kind: 'leasing', leasing: boolean]
  | [kind: 'key', record: KeyRecord]
  | [kind: 'table', table: PackedTable]
  | [kind: 'places', effects: Effect[]];

/** A record is written only to a volume that has recorded its level, so no older code replays it. */
export const RECORD_LEVELS: Record<LogRecord[0], number> = {
  append: FEATURE_LEVELS.initial,
  patch: FEATURE_LEVELS.initial,
  restart: FEATURE_LEVELS.initial,
  verify: FEATURE_LEVELS.initial,
  forget: FEATURE_LEVELS.initial,
  leasing: FEATURE_LEVELS.initial,
  key: FEATURE_LEVELS.initial,
  table: FEATURE_LEVELS.initial,
  places: FEATURE_LEVELS.bulk,
};
