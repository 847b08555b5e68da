import { hashId } from '../../core/filesystem/placement.ts';
import { rankOf } from '../model/server-counts.ts';
import { SERVER_BYTES, type Setting, type Strategy } from '../model/strategy.ts';
import type { Entry } from '../model/tree.ts';

const POSITION_BYTES = 4;

/**
 * HANDY (Cheng et al.): the successor of the path's hash, on a ring with one position for each
 * server.
 */
export class HandyRing implements Strategy {
  readonly ancestors = 'walk';
  readonly #seed: number;
  #positions: number[] = [];
  #owners: number[] = [];

  constructor({ servers, seed }: Setting) {
    this.#seed = seed;
    this.resize(servers);
  }

  serverOf({ pathHash }: Entry): number {
    return this.#owners[rankOf(this.#positions, pathHash >>> 0) % this.#owners.length] as number;
  }

  resize(servers: number): void {
    const positionOf = (server: number): number => hashId(server, this.#seed);
    this.#owners = [...Array(servers).keys()].sort(
      (left, right) => positionOf(left) - positionOf(right),
    );
    this.#positions = this.#owners.map(positionOf);
  }

  routingBytes(): number {
    return this.#owners.length * (POSITION_BYTES + SERVER_BYTES);
  }
}
