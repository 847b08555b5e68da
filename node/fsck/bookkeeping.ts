import { encode } from '../../core/codec.ts';
import { uploadKey } from '../mds/extents.ts';
import { resourceInKey, sessionInKey } from '../mds/holdings.ts';
import { lockKey } from '../mds/locks.ts';
import { openKey } from '../mds/open-files.ts';
import { delegationKey } from '../namespace/delegation-rows.ts';
import { volumeKey } from '../namespace/records.ts';
import { USAGE_KEY } from '../replica/write-batch.ts';
import { idInKey } from '../schema/keys.ts';
import type { Usage } from '../storage/copy.ts';
import type { Effect } from '../storage/disk.ts';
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
  /** By the key of the holding: the row of the upload, open file, lock or delegation. */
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
      const effect: Effect = [USAGE_KEY, encode([usage.counted.entries, usage.counted.bytes])];
      yield {
        kind: 'wrong-usage',
        message: usage.describe('entries'),
        expected: [[USAGE_KEY, usage.row]],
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
        expected: [[volumeKey(id), volume.row]],
        effect: [volumeKey(id), entries > 0 ? encode([bytes, entries]) : null],
      };
    }
    for (const key of new Set([...held.keys(), ...resources.keys()])) {
      const row = held.get(key);
      const resource = resources.get(key);
      if (row && resource) continue;
      const [kind, rest] = resourceInKey(key);
      const id = idInKey(rest);
      const session = sessionInKey(key);
      const heldKey = {
        upload: uploadKey(id),
        open: openKey(id, session),
        lock: lockKey(id),
        delegation: delegationKey(id),
      }[kind];
      yield {
        kind: 'wrong-holding',
        part: `${kind} ${id} of session ${session}`,
        message: row ? 'it would outlast its session' : 'it is on record, but does not exist',
        expected: [[key, resource ?? null], row ?? [heldKey, this.lockRows.get(heldKey) ?? null]],
        effect: [key, row ? encode(null) : null],
      };
    }
  }
}
