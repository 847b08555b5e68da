import { findMember } from '../../core/cluster/table.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { hasCode, isTransient, messageOf } from '../../core/errors.ts';
import { MiB } from '../../core/limits.ts';
import { Throttle } from '../../core/throttle.ts';
import { removeStrays } from '../replica/blob-repair.ts';
import type { Host } from '../replica/host.ts';
import { isLeftover } from '../replica/leftovers.ts';
import type { Primary } from '../replica/primary.ts';
import { forgetOldResults } from '../replica/results.ts';
import { scrubPage } from '../replica/scrub.ts';
import type { Slots } from '../replica/slots.ts';
import type { Service } from '../service/service.ts';

const PARALLEL_SWEEPS = 16;
/**
 * A server that takes over hundreds of slots must not keep requests waiting while it looks through
 * them all.
 */
const FIRST_SWEEPS_PER_TICK = 32;
/** Even a slot that asked for nothing is looked at this often. */
const SWEEP_MS = 60_000;
const RETRY_MS = 1000;
const SCRUB_BYTES_PER_SECOND = 16 * MiB;
/** What a page costs at least, so that a scrub of small slots is gentle too. */
const SCRUB_PAGE_BYTES = MiB / 4;

/** The background work of the slots that this server leads. */
export class Housekeeping {
  readonly #host: Host;
  readonly #slots: Slots;
  readonly #service: Service;
  readonly #sweeping = new Set<Primary>();
  readonly #swept = new WeakSet<Primary>();
  readonly #resultsSweptAt = new Map<number, number>();
  readonly #scrubRate: Throttle;

  constructor(host: Host, slots: Slots, service: Service) {
    this.#host = host;
    this.#slots = slots;
    this.#service = service;
    this.#scrubRate = new Throttle(host.environment.clock, 1, SCRUB_BYTES_PER_SECOND);
  }

  /** Starts the sweeps that have been due the longest, and another whenever one ends. */
  sweepDue(primaries: Primary[]): void {
    const now = this.#host.environment.clock.monotonicMs();
    let firstSweeps = 0;
    const due = primaries
      .filter(
        (primary) =>
          primary.sweepAt <= now &&
          (this.#swept.has(primary) || ++firstSweeps <= FIRST_SWEEPS_PER_TICK),
      )
      .sort((a, b) => b.sweepAt - a.sweepAt);
    const startNext = (): void => {
      while (this.#sweeping.size < PARALLEL_SWEEPS && due.length > 0) {
        const primary = due.pop() as Primary;
        if (primary.sweepAt <= now && !this.#sweeping.has(primary))
          void this.#sweep(primary).then(startNext);
      }
    };
    startNext();
  }

  async patrol(): Promise<void> {
    await this.#service
      .patrol?.(this.#slots.serving())
      .catch((error) => this.#note(undefined, error));
  }

  /**
   * One pass over every slot that is led here. It starts anywhere, so that restarts do not starve
   * the last ones.
   */
  async scrubAll(): Promise<void> {
    await this.#host.store.segments.reopenFiles().catch((error) => this.#note(undefined, error));
    const slots = this.#slots.serving().map(({ slot }) => slot);
    const start = this.#host.environment.randomBytes(2).readUInt16BE() % (slots.length || 1);
    await forEachParallel([...slots.slice(start), ...slots.slice(0, start)], 1, async (slot) => {
      try {
        const primary = this.#slots.primaryOf(slot);
        for (let from: string | null = ''; from !== null; ) {
          const page = await scrubPage(this.#host, primary, from);
          for (const member of page.disagreeing)
            this.#slots.blame(slot, primary.epoch, member, 'it differs from the primary');
          if (page.lostBlobs.length > 0)
            this.#host.logger.error(
              { slot, chunks: page.lostBlobs.length },
              'no copy of a chunk is readable',
            );
          await this.#scrubRate.spend(Math.max(page.bytes, SCRUB_PAGE_BYTES));
          from = page.next;
        }
      } catch (error) {
        this.#note(slot, error);
      }
    });
    await this.#clearFormerSlots();
  }

  /**
   * Dropping a copy removes the blobs that have rows. No primary's scrub comes for those that never
   * got one.
   */
  async #clearFormerSlots(): Promise<void> {
    const { store, member } = this.#host;
    const table = store.tables.osd;
    if (!table || !findMember(table, member)) return;
    for (const slot of table.slots.keys())
      if (isLeftover(table, slot, member))
        await removeStrays(store, slot).catch((error) => this.#note(slot, error));
  }

  async #sweep(primary: Primary): Promise<void> {
    const { clock } = this.#host.environment;
    const now = clock.monotonicMs();
    this.#sweeping.add(primary);
    this.#swept.add(primary);
    primary.sweepAt = now + SWEEP_MS;
    try {
      await this.#service.sweep(primary);
      if (now - (this.#resultsSweptAt.get(primary.slot) ?? Number.NEGATIVE_INFINITY) >= SWEEP_MS) {
        this.#resultsSweptAt.set(primary.slot, now);
        await forgetOldResults(primary);
      }
    } catch (error) {
      primary.sweepAt = clock.monotonicMs() + RETRY_MS;
      this.#note(primary.slot, error);
    }
    this.#sweeping.delete(primary);
  }

  #note(slot: number | undefined, error: unknown): void {
    const expected = isTransient(error) || hasCode(error, 'ETIMEDOUT', 'ESHUTDOWN');
    this.#host.logger[expected ? 'debug' : 'warn'](
      { slot, reason: messageOf(error) },
      'background work is put off',
    );
  }
}
