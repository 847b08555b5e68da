import { type Clock, sleep, within } from '../../../core/environment.ts';
import { hasCode } from '../../../core/errors.ts';
import { isContentTopic, type Recall } from '../../../core/protocol/lease.ts';
import type { Validity } from '../../cluster/cache.ts';
import type { Dispatcher } from '../kernel/dispatcher.ts';

/** The kernel rounds a timeout up to its clock's tick. */
const TICK_MS = 20;
/** A writer elsewhere waits this long at worst, when a request of ours has the directory locked. */
const MAX_NAME_MS = 250;
/** Without the feature `expireOnly` a name cannot be expired safely, so a recall waits it out. */
const MAX_UNRECALLABLE_NAME_MS = 100;
/**
 * After another client changed a name in a directory, the kernel keeps no name of it for this long.
 */
const CONTENDED_MS = 5000;
/**
 * The kernel sets a name's timeout when the caller wakes up, which would undo a notification that
 * came sooner.
 */
const SETTLE_MS = 20;
/** Only mapped pages depend on this wait, since a read checks the attributes first. */
const MAX_PAGES_WAIT_MS = 100;

type Key = bigint | string;

/** The attributes of a node, or a name in it, in the kernel's cache. */
interface KernelEntry {
  key: Key;
  node: bigint;
  name: Buffer | undefined;
  topics: string[];
  since: number;
  until: number;
  ending?: Promise<void> | undefined;
}

const keyOf = (node: bigint, name?: Buffer): Key =>
  name ? `${node}/${name.toString('latin1')}` : node;

/**
 * Keeps the kernel's caches of names and attributes within the mount's leases.
 *
 * Each reply tells the kernel how long it may keep the result, and it does not ask again until
 * then. This class picks that timeout, so that it never outlasts the lease, and records the entry
 * under the lease's topics. When a topic is recalled, it tells the kernel to expire those entries,
 * and the recall is answered only once they are gone. So the writer that caused it cannot return
 * while a program here can still see the old value.
 *
 * Attributes can be expired at any time. Expiring a name needs the lock of its directory, which a
 * request of ours may have while it waits for that very writer. So names get short timeouts, and if
 * the notification does not get through, the recall waits until the timeout has passed.
 */
export class KernelCache {
  readonly #clock: Clock;
  readonly #kernel: Dispatcher;
  readonly #isOpen: (node: bigint) => boolean;
  readonly #entries = new Map<Key, KernelEntry>();
  readonly #byTopic = new Map<string, Set<KernelEntry>>();
  readonly #contendedUntil = new Map<bigint, number>();

  constructor(clock: Clock, kernel: Dispatcher, isOpen: (node: bigint) => boolean) {
    this.#clock = clock;
    this.#kernel = kernel;
    this.#isOpen = isOpen;
  }

  /** The timeout for a reply that is sent in this turn. */
  allowAttributes(node: bigint, { topics, validUntil }: Validity): number {
    return this.#allow(node, undefined, topics, validUntil);
  }

  /** The timeout for a name, present or absent, in a reply that is sent in this turn. */
  allowName(parent: bigint, name: Buffer, { topics, validUntil }: Validity): number {
    if (this.#contendedUntil.has(parent)) return 0;
    const maxMs = this.#kernel.features.has('expireOnly') ? MAX_NAME_MS : MAX_UNRECALLABLE_NAME_MS;
    const ofName = topics.filter((topic) => !isContentTopic(topic));
    return this.#allow(
      parent,
      name,
      ofName,
      Math.min(validUntil, this.#clock.monotonicMs() + maxMs),
    );
  }

  /**
   * Runs a request that adds or removes a name, which the kernel then updates itself. If the
   * request fails, or `movesTo` a new name, the kernel keeps a timeout that no lease covers any
   * more.
   */
  async changing<T>(
    parent: bigint,
    name: Buffer,
    work: () => Promise<T>,
    movesTo?: { parent: bigint; name: Buffer },
  ): Promise<T> {
    const entry = this.#entries.get(keyOf(parent, name));
    if (!entry) return work();
    const { features } = this.#kernel;
    if (movesTo && !features.has('expireOnly')) await this.#waitOut(entry);
    this.#remove(entry);
    try {
      const result = await work();
      if (movesTo)
        void this.#expireName({ ...entry, node: movesTo.parent, name: movesTo.name, since: 0 });
      return result;
    } catch (error) {
      // Listed again, so that a recall waits for a kernel that does not expire it.
      const kept = { ...entry, ending: undefined };
      this.#list(kept);
      void this.#end(kept, { own: false });
      // The caller must not go on to see the opposite of what the error says. Linux 6.6, which
      // brought that feature, drops the name by itself on these errors.
      if (!features.has('mapDirectFiles') && hasCode(error, 'EEXIST', 'ENOENT'))
        await this.#waitOut(entry);
      throw error;
    }
  }

  expireAttributes(node: bigint): void {
    const entry = this.#entries.get(keyOf(node));
    if (entry) void this.#end(entry, { own: true });
  }

  /**
   * A recall that our own write caused does not wait for the kernel, since that write's request has
   * the locks that a notification needs.
   */
  async recall({ topics, own }: Recall): Promise<void> {
    const entries = new Set(topics.flatMap((topic) => [...(this.#byTopic.get(topic) ?? [])]));
    const isWrite = !own && topics.some(isContentTopic);
    const endings = [...entries].map(async (entry) => {
      if (entry.name && !own)
        this.#contendedUntil.set(entry.node, this.#clock.monotonicMs() + CONTENDED_MS);
      await this.#end(entry, { own });
      if (isWrite && !entry.name && this.#isOpen(entry.node))
        await within(this.#clock, MAX_PAGES_WAIT_MS, this.#kernel.device.dropPages(entry.node));
    });
    if (!own) await Promise.all(endings);
  }

  /** The kernel no longer has the node. */
  forget(node: bigint): void {
    const entry = this.#entries.get(keyOf(node));
    if (!entry) return;
    entry.until = 0;
    this.#remove(entry);
  }

  sweep(): void {
    const now = this.#clock.monotonicMs();
    for (const entry of this.#entries.values()) if (entry.until < now) this.#remove(entry);
    for (const [node, until] of this.#contendedUntil)
      if (until < now) this.#contendedUntil.delete(node);
  }

  #allow(node: bigint, name: Buffer | undefined, topics: string[], until: number): number {
    const since = this.#clock.monotonicMs();
    if (until - since <= TICK_MS) return 0;
    // With no topic, no recall can come for it, and it just runs out.
    if (topics.length === 0) return until - since - TICK_MS;
    const entry: KernelEntry = { key: keyOf(node, name), node, name, topics, since, until };
    const earlier = this.#entries.get(entry.key);
    this.#entries.set(entry.key, entry);
    this.#list(entry);
    // The earlier entry is removed last, since a Map slows down when one key is deleted and set
    // over and over.
    if (earlier) this.#remove(earlier);
    return until - since - TICK_MS;
  }

  #list(entry: KernelEntry): void {
    for (const topic of entry.topics)
      if (!this.#byTopic.get(topic)?.add(entry)) this.#byTopic.set(topic, new Set([entry]));
  }

  /** Lets a name's timeout pass, and spares the next requests in its directory that wait. */
  async #waitOut(entry: KernelEntry): Promise<void> {
    if (this.#leftMs(entry) === 0) return;
    this.#contendedUntil.set(entry.node, this.#clock.monotonicMs() + CONTENDED_MS);
    await sleep(this.#clock, this.#leftMs(entry));
  }

  /**
   * Expires an entry. It stays listed meanwhile, so that a recall of another of its topics waits
   * too.
   */
  #end(entry: KernelEntry, { own }: { own: boolean }): Promise<void> {
    if (own) entry.since = 0;
    entry.ending ??= (entry.name ? this.#expireName(entry) : this.#expireAttributes(entry)).then(
      () => this.#remove(entry),
    );
    return entry.ending;
  }

  /** Right after a lookup, the kernel may not have made the inode yet. */
  async #expireAttributes(entry: KernelEntry): Promise<void> {
    while (this.#leftMs(entry) > 0 && !this.#kernel.device.expireAttributes(entry.node))
      await sleep(this.#clock, TICK_MS);
  }

  async #expireName(entry: KernelEntry): Promise<void> {
    const settlingMs = entry.since + SETTLE_MS - this.#clock.monotonicMs();
    if (settlingMs > 0) await sleep(this.#clock, settlingMs);
    if (this.#leftMs(entry) > 0 && this.#kernel.features.has('expireOnly')) {
      const expiring = this.#kernel.device.expireName(entry.node, entry.name as Buffer);
      if (await within(this.#clock, this.#leftMs(entry), expiring)) return;
    }
    if (this.#leftMs(entry) > 0) await sleep(this.#clock, this.#leftMs(entry));
  }

  #leftMs(entry: KernelEntry): number {
    return Math.max(0, entry.until - this.#clock.monotonicMs());
  }

  #remove(entry: KernelEntry): void {
    if (this.#entries.get(entry.key) === entry) this.#entries.delete(entry.key);
    for (const topic of entry.topics) {
      const entries = this.#byTopic.get(topic);
      if (entries?.delete(entry) && entries.size === 0) this.#byTopic.delete(topic);
    }
  }
}
