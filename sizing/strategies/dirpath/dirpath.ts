import { LruMap } from 'toad-cache';
import { directoryHeats } from '../../../core/cluster/heat.ts';
import type { Report } from '../../../core/cluster/report.ts';
import type { Slot } from '../../../core/cluster/table.ts';
import type { Shard } from '../../../core/filesystem/shards.ts';
import { MAX_MEMBERS, MAX_PAGE_ENTRIES } from '../../../core/limits.ts';
import { Pressure } from '../../../operator/plan/load/load-shares.ts';
import { type Scene, suspectsIn } from '../../../operator/plan/load/shards.ts';
import { sum } from '../../../operator/plan/totals.ts';
import type { Calls } from '../../model/calls.ts';
import { SERVER_BYTES, type Setting, type Strategy } from '../../model/strategy.ts';
import type { Entry } from '../../model/tree.ts';
import { Directories } from './directories.ts';
import { Meters } from './meters.ts';
import { BALANCER, Tier } from './tier.ts';

const READER_CACHE_ENTRIES = 262_144;
const DIRECTORY_ID_BYTES = 8;
/** Below this, the balancer has no rule that acts. */
const QUIET_PER_SECOND = Math.min(
  BALANCER.minRequestsPerSecond,
  BALANCER.readers.readsPerSecond,
  BALANCER.shards.writesPerSecond,
);

const readerKey = (entry: Entry, reader: number): number => entry.id * MAX_MEMBERS + reader;

/** The product's own hashing, load meters and planner, with its default settings. */
export class DirPath implements Strategy {
  readonly ancestors = 'index';
  readonly #tier: Tier;
  readonly #directories: Directories;
  readonly #meters: Meters;
  /**
   * By directory id: those that were written since the last tick, which alone can need other
   * shards.
   */
  readonly #written = new Map<number, Entry>();
  readonly #readerCaches = new LruMap<true>(READER_CACHE_ENTRIES);
  #turn = 0;

  constructor(setting: Setting) {
    const { tree, servers, slots, weight, origin } = setting;
    this.#tier = new Tier(setting);
    this.#meters = new Meters(servers, weight);
    this.#directories = new Directories(slots, origin?.homes ?? []);
    for (const directory of [tree.root, ...tree.directories()]) {
      const shards = origin?.shards.get(directory);
      if (!shards && (directory.children?.size ?? 0) <= BALANCER.shards.maxEntries) continue;
      this.#directories.track(directory, shards);
      // A directory that is yet to be copied in splits as it grows.
      for (const entry of directory.list()) {
        if (origin) this.#directories.enter(entry);
        else this.added(entry);
      }
    }
  }

  serverOf(entry: Entry): number {
    return this.#tier.primaries[this.#directories.shardOf(entry).slot] as number;
  }

  locate(entry: Entry, calls: Calls, isWrite: boolean): void {
    if (entry.children) {
      const shards = this.#directories.shardsOf(entry);
      for (const shard of isWrite ? shards.slice(0, 1) : shards)
        calls.send(this.#route(entry, shard, entry, isWrite, calls));
      if (!isWrite) return;
    }
    const shard = this.#directories.shardOf(entry);
    calls.lookUp(this.#route(entry.parent, shard, entry, isWrite, calls), entry);
    const home = this.#directories.homes.get(entry) ?? shard.slot;
    if (home !== shard.slot)
      calls.send(this.#route(entry.parent, { slot: home, start: null }, entry, isWrite, calls));
  }

  list(directory: Entry, calls: Calls): void {
    for (const shard of this.#directories.shardsOf(directory)) {
      const pages = Math.max(
        1,
        Math.ceil(this.#directories.entriesIn(directory, shard.start) / MAX_PAGE_ENTRIES),
      );
      for (let page = 0; page < pages; page++)
        calls.send(this.#route(directory, shard, directory, false, calls));
    }
  }

  added(entry: Entry): void {
    if (this.#directories.enter(entry) > BALANCER.shards.maxEntries)
      this.#directories.reshard(entry.parent, this.#scene([]), this.#meters.nowMs);
  }

  removed(entry: Entry): void {
    this.#directories.remove(entry);
    if (entry.children) this.#written.delete(entry.directoryId);
  }

  renaming(entry: Entry): void {
    this.#directories.leave(entry);
  }

  renamed(entry: Entry): void {
    this.added(entry);
  }

  tick(nowMs: number): void {
    const loads = this.#meters.read(nowMs);
    if (
      sum(loads.map((load) => load.requestsPerSecond)) >= QUIET_PER_SECOND ||
      this.#tier.readers.size > 0
    ) {
      const scene = this.#scene(this.#tier.observe(loads, nowMs));
      for (const id of suspectsIn(scene).keys()) {
        const directory = this.#written.get(id);
        if (directory) this.#directories.reshard(directory, scene, nowMs);
      }
    }
    this.#written.clear();
  }

  resize(servers: number): void {
    this.#tier.resize(servers);
  }

  routingBytes(): number {
    const { primaries, readers } = this.#tier;
    const slaveTable = [...readers.values()].map(
      ({ length }) => DIRECTORY_ID_BYTES + length * SERVER_BYTES,
    );
    return primaries.length * SERVER_BYTES + sum(slaveTable);
  }

  /** The server that a request goes to. A reader that lacks the answer asks the primary. */
  #route(
    directory: Entry,
    { slot, start }: Pick<Shard, 'slot'> & { start: number | null },
    about: Entry,
    isWrite: boolean,
    calls: Calls,
  ): number {
    const primary = this.#tier.primaries[slot] as number;
    const readers = this.#tier.readers.get(directory.directoryId);
    if (isWrite) {
      this.#written.set(directory.directoryId, directory);
      for (const reader of readers ?? []) this.#readerCaches.delete(readerKey(about, reader));
    }
    const reader =
      isWrite || !readers ? primary : (readers[this.#turn++ % (readers.length + 1)] ?? primary);
    if (reader !== primary && !this.#readerCaches.get(readerKey(about, reader))) {
      this.#readerCaches.set(readerKey(about, reader), true);
      this.#meters.of(primary).count(slot);
      calls.send(primary);
    }
    const subject = { directory: directory.directoryId, shard: start };
    const read = isWrite ? undefined : { file: about };
    this.#meters.of(reader).count(slot, { subject, isWrite, asReader: reader !== primary, read });
    return reader;
  }

  #scene(reports: Report[]): Scene {
    const { table, samples } = this.#tier;
    return {
      spec: BALANCER,
      table,
      heats: directoryHeats(reports),
      pressure: new Pressure(
        samples,
        table.members,
        (slot) => (table.slots[slot] as Slot).primary,
        BALANCER,
      ),
      requestsPerSecond: sum(reports.map(({ load }) => load.requestsPerSecond)),
    };
  }
}
