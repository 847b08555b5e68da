import { LruMap } from 'toad-cache';
import { Tally } from './server-counts.ts';
import type { Entry } from './tree.ts';

/** Counts the requests that a strategy causes. */
export class Calls {
  toServers = 0;
  toIndex = 0;
  /**
   * The calls that bring an entry and its attributes at once. The literature counts each as two.
   */
  lookups = 0;
  /** Lookups in a directory that the server did not have in memory. */
  serverMisses = 0;
  #load: Tally;
  readonly #caches: LruMap<true>[];

  constructor(servers: number, cacheSize: number) {
    this.#load = new Tally(servers);
    this.#caches = Array.from({ length: servers }, () => new LruMap(cacheSize));
  }

  send(server: number, count = 1): void {
    this.toServers += count;
    this.#load.add(server, count);
  }

  broadcast(except: number): void {
    for (const server of this.#caches.keys()) if (server !== except) this.send(server);
  }

  lookUp(server: number, { parent }: Entry): void {
    this.send(server);
    this.lookups++;
    const cache = this.#caches[server] as LruMap<true>;
    if (cache.get(parent.directoryId)) return;
    this.serverMisses++;
    cache.set(parent.directoryId, true);
  }

  /** The calls to each server since this was last asked. */
  takeLoad(): Tally {
    const load = this.#load;
    this.#load = new Tally(this.#caches.length);
    return load;
  }
}
