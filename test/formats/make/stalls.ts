import { existsSync } from 'node:fs';
import { rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { until } from '../../failure/rig.ts';
import type { Release } from '../../release/build.ts';

/**
 * - `flush`: the log is not applied to LMDB.
 * - `sweep`: no trash is emptied, no chunk deleted or compacted, and no transaction resolved.
 * - `decision`: a coordinator never hears that a participant has prepared.
 * - `delivery`: a participant never hears of the decision.
 */
export type Stall = 'flush' | 'sweep' | 'decision' | 'delivery';

/** Switches the stalls of `stall-server.ts` in all servers, through files in a directory. */
export class Stalls {
  readonly #switches: string;

  constructor(switches: string) {
    this.#switches = switches;
  }

  nodeOptions(release: Release): string {
    const url = new URL('stall-server.ts', import.meta.url);
    url.searchParams.set('dist', join(release.directory, 'dist'));
    url.searchParams.set('switches', this.#switches);
    return `--import ${url}`;
  }

  begin(stall: Stall): Promise<void> {
    return writeFile(join(this.#switches, stall), '');
  }

  /** The transaction that `start` begins hangs for good. Later ones do not. */
  async catchOne(stall: 'decision' | 'delivery', start: () => unknown): Promise<void> {
    const reached = join(this.#switches, `${stall}.reached`);
    await rm(reached, { force: true });
    await this.begin(stall);
    await start();
    await until(`a transaction lacks its ${stall}`, () => existsSync(reached));
    await rm(join(this.#switches, stall));
  }
}
