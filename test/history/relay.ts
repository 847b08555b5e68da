import { expect } from 'vitest';
import type { DirPathClient } from '../../client/library/client.ts';
import type { Tree } from './tree.ts';

const STATIONS = 4;

/**
 * Changes that follow one another through directories in different slots. Step n makes the file n,
 * and then moves a file and a directory on by one station. So any one instant has the files 0 to n,
 * and one of each traveller.
 */
export class Relay {
  /** How many steps have been acknowledged. */
  done = 0;
  readonly #fs: DirPathClient;

  constructor(fs: DirPathClient) {
    this.#fs = fs;
  }

  async prepare(): Promise<void> {
    for (let station = 0; station < STATIONS; station++)
      await this.#fs.mkdir(`/relay/${station}`, { recursive: true });
    await this.#fs.writeFile('/relay/0/file', Buffer.alloc(20_000, 'travels'));
    await this.#fs.mkdir('/relay/0/directory');
  }

  async step(): Promise<void> {
    const [from, to] = [this.done, this.done + 1].map((step) => `/relay/${step % STATIONS}`);
    // Neither of these two is part of a transaction, so only their order connects them.
    await this.#fs.writeFile(`${from}/n${2 * this.done}`, '');
    await this.#fs.writeFile(`${to}/n${2 * this.done + 1}`, '');
    await Promise.all(
      ['file', 'directory'].map((name) => this.#fs.rename(`${from}/${name}`, `${to}/${name}`)),
    );
    this.done++;
  }

  static checkTravellers(tree: Tree): void {
    const found = Object.keys(tree).flatMap(
      (path) => /^\/relay\/\d\/(file|directory)$/.exec(path)?.[1] ?? [],
    );
    expect(found.sort()).toEqual(['directory', 'file']);
  }

  /** `acknowledged` is what `done` was before the instant was asked for. */
  static checkInstant(tree: Tree, acknowledged: number): void {
    Relay.checkTravellers(tree);
    const numbers = Object.keys(tree)
      .flatMap((path) => /^\/relay\/\d\/n(\d+)$/.exec(path)?.[1] ?? [])
      .map(Number);
    expect(numbers.sort((a, b) => a - b)).toEqual([...numbers.keys()]);
    expect(numbers.length).toBeGreaterThanOrEqual(2 * acknowledged);
  }
}
