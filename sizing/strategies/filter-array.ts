import { hashId } from '../../core/filesystem/placement.ts';
import { HASH_END } from '../../core/filesystem/shards.ts';

/**
 * One Bloom filter for each server. A key is hashed once for all of them, which a library's filters
 * would not allow.
 */
export class FilterArray {
  readonly #bitsPerKey: number;
  readonly #filters: Uint8Array[];
  /** Where the key at hand falls in any filter, from 0 to 1. */
  readonly #spots: Float64Array;

  constructor(servers: number, bitsPerKey: number) {
    this.#bitsPerKey = bitsPerKey;
    this.#filters = Array.from({ length: servers }, () => new Uint8Array(1));
    this.#spots = new Float64Array(Math.round(bitsPerKey * Math.LN2));
  }

  get bytes(): number {
    return this.#filters.reduce((bytes, filter) => bytes + filter.length, 0);
  }

  /** Empties a server's filter, and sizes it for so many keys. */
  reset(server: number, keys: number): void {
    this.#filters[server] = new Uint8Array(Math.ceil((Math.max(1, keys) * this.#bitsPerKey) / 8));
  }

  add(server: number, key: number): void {
    const filter = this.#filters[server] as Uint8Array;
    for (const spot of this.#hash(key)) {
      const bit = Math.floor(spot * filter.length * 8);
      filter[bit >>> 3] = (filter[bit >>> 3] as number) | (1 << (bit & 7));
    }
  }

  /** The server whose filter has the key, if exactly one does. */
  onlyMatch(key: number): number | undefined {
    const spots = this.#hash(key);
    let match: number | undefined;
    for (let server = 0; server < this.#filters.length; server++) {
      if (!has(this.#filters[server] as Uint8Array, spots)) continue;
      if (match !== undefined) return undefined;
      match = server;
    }
    return match;
  }

  #hash(key: number): Float64Array {
    for (let at = 0; at < this.#spots.length; at++)
      this.#spots[at] = hashId(key >>> 0, at) / HASH_END;
    return this.#spots;
  }
}

function has(filter: Uint8Array, spots: Float64Array): boolean {
  for (let at = 0; at < spots.length; at++) {
    const bit = Math.floor((spots[at] as number) * filter.length * 8);
    if (!((filter[bit >>> 3] as number) & (1 << (bit & 7)))) return false;
  }
  return true;
}
