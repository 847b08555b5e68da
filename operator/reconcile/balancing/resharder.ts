import { forEachParallel } from '../../../core/concurrency.ts';
import type { Clock } from '../../../core/environment.ts';
import {
  countEntries,
  type DescribedDirectory,
  describeDirectories,
  reshard,
} from '../../../core/protocol/placement-operations.ts';
import type { Router } from '../../../core/routing/router.ts';
import { planShards, type Scene, suspectsIn } from '../../plan/load/shards.ts';
import type { PlanEvent } from '../../plan/observation.ts';
import { Sweep, splitDirectories, strayDirectories } from './background-scan.ts';
import type { Recommender } from './recommender.ts';

const DIRECTORIES_PER_PASS = 32;
const PARALLEL_CALLS = 4;
const MAX_COOLING = 65_536;
const REST_WINDOWS = 3;

/**
 * Splits, merges and moves the shards of directories. Every call is harmless to repeat, so nothing
 * here is stored.
 */
export class Resharder {
  readonly #clock: Clock;
  readonly #router: Router;
  readonly #recommender: Recommender;
  readonly #record: (event: PlanEvent) => void;
  readonly #startedAtMs: number;
  /** In order of time. */
  readonly #changedAtMs = new Map<number, number>();
  /** Directories to look at in full. The scans add to it only once it is empty. */
  readonly #queue = new Set<number>();
  readonly #splitSweep = new Sweep();
  readonly #pinSweep = new Sweep();
  #sweptPins = '';

  constructor(
    clock: Clock,
    router: Router,
    recommender: Recommender,
    record: (event: PlanEvent) => void,
  ) {
    this.#clock = clock;
    this.#router = router;
    this.#recommender = recommender;
    this.#record = record;
    this.#startedAtMs = clock.monotonicMs();
  }

  async run(scene: Scene): Promise<void> {
    const suspects = scene.spec.mode === 'Paused' ? new Map<number, number[]>() : suspectsIn(scene);
    if (this.#queue.size === 0) await this.#sweep(scene);
    const queued = [...this.#queue].slice(0, DIRECTORIES_PER_PASS);
    for (const id of queued) this.#queue.delete(id);
    // A report can name a shard as too large for a minute after its split, so the first must not
    // always be the same.
    const rank = (id: number): number => this.#changedAtMs.get(id) ?? this.#startedAtMs;
    const reported = [...suspects.keys()].sort((left, right) => rank(left) - rank(right));
    const directories = [...new Set([...queued, ...reported.slice(0, DIRECTORIES_PER_PASS)])];
    if (directories.length === 0) return;
    const described = await this.#router.call(describeDirectories, { directories });
    await forEachParallel(described, PARALLEL_CALLS, async (directory) => {
      if (directory)
        await this.#tend(
          directory,
          scene,
          queued.includes(directory.id) ? undefined : suspects.get(directory.id),
        );
    });
  }

  async #sweep({ spec, table }: Scene): Promise<void> {
    const pins = table.pins ?? [];
    if (JSON.stringify(pins) !== this.#sweptPins) this.#pinSweep.restart();
    this.#sweptPins = JSON.stringify(pins);
    const pace = {
      nowMs: this.#clock.monotonicMs(),
      restMs: REST_WINDOWS * spec.sustainSeconds * 1000,
    };
    const misplaced = await this.#pinSweep.advance(
      () => strayDirectories(this.#router, pins),
      pace,
    );
    for (const id of misplaced) this.#queue.add(id);
    if (spec.mode === 'Paused') return;
    const split = await this.#splitSweep.advance(() => splitDirectories(this.#router), pace);
    for (const id of split) this.#queue.add(id);
  }

  /**
   * Counts the entries of the shards that begin at `starts`, or of all, and makes the changes that
   * are due.
   */
  async #tend(
    directory: DescribedDirectory,
    scene: Scene,
    starts: number[] | undefined,
  ): Promise<void> {
    const { id, shards } = directory;
    const counts = new Map<number, number>();
    const counted = shards.filter(({ start }) => starts?.includes(start) ?? true);
    await forEachParallel(counted, PARALLEL_CALLS, async ({ start, slot }) => {
      const [count] = await this.#router.call(countEntries, { slot, shards: [[id, start]] });
      if (typeof count === 'number') counts.set(start, count);
    });
    // The operator before this one may have split it a moment ago.
    const changedAtMs =
      this.#changedAtMs.get(id) ?? (shards.length > 1 ? this.#startedAtMs : -Infinity);
    const cooling = this.#clock.monotonicMs() - changedAtMs < scene.spec.cooldownSeconds * 1000;

    await forEachParallel(
      planShards({ ...directory, counts, cooling }, scene),
      PARALLEL_CALLS,
      async ({ event, ...change }) => {
        if (scene.spec.mode !== 'Active' && event.reason !== 'DirectoryPinned') {
          this.#recommender.recommend(scene.spec, event);
        } else if (await this.#router.call(reshard, { directory: id, ...change })) {
          this.#record(event);
          if (change.action !== 'merge') this.#noteChange(id);
          if (!starts) this.#queue.add(id);
        }
      },
    );
  }

  #noteChange(id: number): void {
    this.#changedAtMs.delete(id);
    this.#changedAtMs.set(id, this.#clock.monotonicMs());
    if (this.#changedAtMs.size > MAX_COOLING)
      this.#changedAtMs.delete(this.#changedAtMs.keys().next().value as number);
  }
}
