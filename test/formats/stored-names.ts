// Some values are stored with the names of their fields, so renaming a field changes the format,
// though no encoder does. `npm run typecheck` fails if a type loses a name that is listed here, and
// rows.test.ts fails if the fixture has one that is not.
import type { Catalog } from '../../core/protocol/history-operations.ts';
import type { KeyRecord } from '../../core/security/key-records.ts';
import type { CoordinatorAddress, Decision } from '../../node/schema/transaction-values.ts';
import type { HeldLock, History, SlotSnapshot } from '../../node/schema/values.ts';

/** The names at any depth, joined by dots. An array stands for its elements. */
type Path<Value> = Value extends Uint8Array
  ? never
  : Value extends readonly (infer Element)[]
    ? Path<Element>
    : Value extends object
      ? { [Name in keyof Value & string]-?: Name | `${Name}.${Path<Value[Name]>}` }[keyof Value &
          string]
      : never;

const pathsOf = <Value>(...paths: Path<Value>[]): string[] => paths;

const DECISION = pathsOf<Decision>(
  'slot',
  'token',
  'timeNs',
  'stampMs',
  'changes.kind',
  'changes.directory',
  'changes.shard',
  'changes.slot',
  'changes.name',
  'changes.before.type',
  'changes.before.id',
  'changes.after.type',
  'changes.after.id',
  'changes.file',
  'changes.by',
  'changes.header.entries',
  'changes.header.subdirectories',
  'changes.header.atimeNs',
  'changes.header.mtimeNs',
  'changes.header.ctimeNs',
  'changes.header.end',
  'changes.arriving',
  'changes.leaving',
);

const HISTORY = pathsOf<History & { pins: SlotSnapshot[] }>(
  'clockMs',
  'sinceMs',
  'pins.number',
  'pins.fromMs',
  'pins.cut',
  'undoBytes',
  'chunkBytes',
  'revision',
  'swept',
  'loss',
  'rebuild.counter',
  'rebuild.cleared',
);

const CATALOG = pathsOf<Catalog>(
  'lastNumber',
  'reading.number',
  'reading.token',
  'reading.expiresMs',
  'reading.parts',
  'checkpoints.number',
  'checkpoints.atMs',
  'checkpoints.parts',
  'checkpoints.bytes',
  'checkpoints.digest',
  'dropped.number',
  'dropped.parts',
  'expiredToMs',
  'highestCounter',
  'checkpointMs',
  'backupMs',
);

const KEY_RECORD = pathsOf<KeyRecord>(
  'name',
  'path',
  'root',
  'readOnly',
  'user.uid',
  'user.gid',
  'expiresAtMs',
  'revoked',
);

/** By tier and tag. */
export const STORED_NAMES: Record<string, string[]> = {
  'index d': DECISION,
  'index H': HISTORY,
  'mds d': DECISION,
  'mds H': HISTORY,
  'mds l': pathsOf<HeldLock>('session', 'owner', 'family', 'type', 'start', 'end', 'pid'),
  'mds t': pathsOf<CoordinatorAddress>('tier', 'slot'),
  'osd K': CATALOG,
  'own k': KEY_RECORD,
};
