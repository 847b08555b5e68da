import { resourceInKey } from '../schema/key-parts.ts';
import type { Effect } from '../schema/keys.ts';
import {
  DELEGATION_ROW,
  JOURNAL_ROW,
  LOCK_ROW,
  OPEN_ROW,
  SESSION_RESOURCE_ROW,
  UPLOAD_ROW,
  USAGE_ROW,
  VOLUME_ROW,
} from '../schema/rows.ts';
import type { Usage } from '../schema/values.ts';
import type { ProblemKind } from './findings.ts';

export interface Correction {
  kind: ProblemKind;
  part?: string;
  message: string;
  /** As they were read. */
  expected: Effect[];
  effect: Effect;
}

/** What the rows add up to, and what their counter says. */
class Counter {
  readonly counted: Usage = { entries: 0, bytes: 0 };
  recorded: Usage = { entries: 0, bytes: 0 };
  row: Buffer | null = null;

  get agrees(): boolean {
    return (
      this.counted.entries === this.recorded.entries && this.counted.bytes === this.recorded.bytes
    );
  }

  describe(noun: string): string {
    const show = ({ entries, bytes }: Usage): string => `${entries} ${noun} and ${bytes} bytes`;
    return `it holds ${show(this.counted)}, but its counters say ${show(this.recorded)}`;
  }
}

/**
 * The rows of a slot that only repeat what its other rows say: counters, and the index of what
 * sessions hold.
 */
export class Bookkeeping {
  readonly usage = new Counter();
  /**
   * By the key of its `SESSION_RESOURCE_ROW`: the row of the upload, open file, lock or delegation.
   */
  readonly held = new Map<string, Effect>();
  readonly resources = new Map<string, Buffer>();
  readonly lockRows = new Map<string, Buffer>();
  readonly #volumes = new Map<number, Counter>();

  volume(id: number): Counter {
    const counter = this.#volumes.get(id) ?? new Counter();
    this.#volumes.set(id, counter);
    return counter;
  }

  /** They mean something only if the slot did not change while it was read. */
  *corrections(): Generator<Correction> {
    const { usage, held, resources } = this;
    if (!usage.agrees) {
      const effect = USAGE_ROW.row(usage.counted);
      yield {
        kind: 'wrong-usage',
        message: usage.describe('entries'),
        expected: [[USAGE_ROW.key(), usage.row]],
        effect,
      };
    }
    for (const [id, volume] of this.#volumes) {
      if (volume.agrees) continue;
      const { entries, bytes } = volume.counted;
      yield {
        kind: 'wrong-usage',
        part: `volume ${id}`,
        message: volume.describe('files'),
        expected: [[VOLUME_ROW.key(id), volume.row]],
        effect: [
          VOLUME_ROW.key(id),
          entries > 0 ? VOLUME_ROW.encode({ bytes, files: entries }) : null,
        ],
      };
    }
    for (const key of new Set([...held.keys(), ...resources.keys()])) {
      const row = held.get(key);
      const resource = resources.get(key);
      if (row && resource) continue;
      const { session, kind, id } = resourceInKey(key);
      const heldKey = {
        upload: UPLOAD_ROW.key(id),
        open: OPEN_ROW.key(id, session),
        lock: LOCK_ROW.key(id),
        delegation: DELEGATION_ROW.key(id),
        journal: JOURNAL_ROW.key(session),
      }[kind];
      yield {
        kind: 'wrong-holding',
        part: `${kind} ${id} of session ${session}`,
        message: row ? 'it would outlast its session' : 'it is on record, but does not exist',
        expected: [[key, resource ?? null], row ?? [heldKey, this.lockRows.get(heldKey) ?? null]],
        effect: [key, row ? SESSION_RESOURCE_ROW.encode(null) : null],
      };
    }
  }
}
