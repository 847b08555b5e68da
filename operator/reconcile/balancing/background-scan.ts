import type { Pin } from '../../../core/cluster/table.ts';
import {
  listPlacedDirectories,
  listSubdirectories,
  type Placement,
} from '../../../core/protocol/placement-operations.ts';
import type { Router } from '../../../core/routing/router.ts';

// Finds the directories that no server reports, since nobody writes them. Each step is at most one
// call to the index.

/** The directories of several shards, which may have shrunk or grown. */
export async function* splitDirectories(router: Router): AsyncGenerator<number[]> {
  let after: number | null = null;
  for (;;) {
    const page: Placement[] = await router.call(listPlacedDirectories, { after });
    if (page.length === 0) return;
    yield page.filter(({ shards }) => shards.length > 1).map(({ id }) => id);
    after = (page.at(-1) as Placement).id;
  }
}

async function* straysBelow(
  router: Router,
  directory: number,
  pin: Pin,
  pins: Pin[],
): AsyncGenerator<number[]> {
  let after: Buffer | null = null;
  for (;;) {
    const page: (Placement & { name: Buffer })[] = await router.call(listSubdirectories, {
      directory,
      after,
    });
    const own = page.filter(({ id }) => !pins.some((other) => other.directory === id));
    yield own
      .filter(({ shards }) => shards.some(({ slot }) => !pin.slots.includes(slot)))
      .map(({ id }) => id);
    for (const { id } of own) yield* straysBelow(router, id, pin, pins);
    after = page.at(-1)?.name ?? null;
    if (!after) return;
  }
}

/** The directories that existed before their pin did, or were renamed into its subtree. */
export async function* strayDirectories(router: Router, pins: Pin[]): AsyncGenerator<number[]> {
  for (const pin of pins) {
    yield [pin.directory];
    yield* straysBelow(router, pin.directory, pin, pins);
  }
}

/**
 * After a scan it rests this many times as long as the scan took, so a large tree is not scanned
 * all the time.
 */
const REST_FACTOR = 10;
const MAX_STEPS = 64;

/** Runs a search a few steps at a time, and again after a rest. */
export class Sweep {
  #steps: AsyncGenerator<number[]> | undefined;
  #startedAtMs = 0;
  #notBeforeMs = Number.NEGATIVE_INFINITY;

  restart(): void {
    this.#steps = undefined;
    this.#notBeforeMs = Number.NEGATIVE_INFINITY;
  }

  async advance(
    begin: () => AsyncGenerator<number[]>,
    { nowMs, restMs }: { nowMs: number; restMs: number },
  ): Promise<number[]> {
    if (nowMs < this.#notBeforeMs) return [];
    if (!this.#steps) this.#startedAtMs = nowMs;
    this.#steps ??= begin();
    const found: number[] = [];
    for (let step = 0; step < MAX_STEPS && found.length < MAX_STEPS; step++) {
      // A generator that has thrown reports `done` at its next step, so a failed scan starts over.
      const { done, value } = await this.#steps.next();
      if (done) {
        this.#steps = undefined;
        this.#notBeforeMs = nowMs + Math.max(restMs, REST_FACTOR * (nowMs - this.#startedAtMs));
        break;
      }
      found.push(...value);
    }
    return found;
  }
}
