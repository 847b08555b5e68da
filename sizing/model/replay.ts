import { isUtf8 } from 'node:buffer';
import { DirPathError } from '../../core/errors.ts';
import { Client } from './client.ts';
import type { Simulation } from './simulation.ts';
import { OPERATIONS, type Operation, type Step } from './step.ts';
import type { Entry, Tree } from './tree.ts';

const TICK_MS = 1000;
const INTERVAL_MS = 10_000;
/** A shorter interval would measure chance, not balance. */
const MIN_INTERVAL_OPERATIONS = 1000;
/**
 * An interval ends with passes over the tree. This keeps their cost in proportion to the workload.
 */
const MAX_ENTRIES_PER_OPERATION = 32;

/**
 * Applies each step to the tree once, and shows it to all simulations, so that no workload is kept
 * or read twice.
 */
export class Replay {
  readonly counts = Object.fromEntries(OPERATIONS.map((operation) => [operation, 0])) as Record<
    Operation,
    number
  >;
  operations = 0;
  /** Steps that needed a path which the tree lacked. */
  unknownPaths = 0;
  nowMs = 0;
  readonly #tree: Tree;
  readonly #simulations: Simulation[];
  readonly #clients: Client[];
  #tickedAtMs = 0;
  #interval = { startMs: 0, operations: 0 };
  #span = { number: 0, operations: 0, most: 0 };

  constructor(tree: Tree, simulations: Simulation[], cacheSize: number) {
    this.#tree = tree;
    this.#simulations = simulations;
    const ways = new Set(simulations.map(({ strategy }) => strategy.ancestors));
    this.#clients = [...ways].map((ancestors) => new Client(ancestors, simulations, cacheSize));
  }

  /** In the busiest ten seconds. Null if no time passed. */
  get peakPerSecond(): number | null {
    return this.nowMs > 0 ? (this.#span.most * 1000) / Math.min(this.nowMs, INTERVAL_MS) : null;
  }

  apply(step: Step): void {
    const { operation } = step;
    this.#advance(step.atMs);
    this.counts[operation]++;
    if (operation === 'rename') this.#rename(step);
    else if (operation === 'create' || operation === 'mkdir') this.#create(step);
    else if (operation === 'unlink' || operation === 'rmdir') this.#unlink(step);
    else if (operation === 'list') {
      const directory = this.#existing(step, step.path, true);
      for (const client of this.#clients) client.list(directory);
    } else this.#access(this.#existing(step, step.path), operation === 'setattr');
  }

  finish(): void {
    this.#endInterval({ isLast: true });
  }

  #advance(nowMs: number): void {
    this.nowMs = nowMs;
    if (nowMs - this.#tickedAtMs >= TICK_MS) {
      this.#tickedAtMs = nowMs;
      for (const { strategy } of this.#simulations) strategy.tick?.(nowMs);
    }
    const enough = Math.max(MIN_INTERVAL_OPERATIONS, this.#tree.size / MAX_ENTRIES_PER_OPERATION);
    if (nowMs - this.#interval.startMs >= INTERVAL_MS && this.#interval.operations >= enough)
      this.#endInterval({ isLast: false });
    this.operations++;
    this.#interval.operations++;
    const number = Math.floor(nowMs / INTERVAL_MS);
    const operations = number === this.#span.number ? this.#span.operations + 1 : 1;
    this.#span = { number, operations, most: Math.max(this.#span.most, operations) };
  }

  #endInterval({ isLast }: { isLast: boolean }): void {
    for (const simulation of this.#simulations)
      simulation.endInterval(this.#interval.operations, { isLast });
    this.#interval = { startMs: this.nowMs, operations: 0 };
  }

  #access(entry: Entry, isWrite: boolean): void {
    for (const client of this.#clients) client.access(entry, isWrite);
  }

  #ensure(path: string[], isDirectory: boolean): Entry {
    const added: Entry[] = [];
    const entry = this.#tree.ensure(path, (each) => added.push(each));
    if (isDirectory) this.#tree.makeDirectory(entry);
    for (const each of added) for (const simulation of this.#simulations) simulation.added(each);
    return entry;
  }

  /**
   * A trace is seldom taken at the same moment as the listing, so a path that it uses is taken to
   * exist.
   */
  #existing(step: Step, path: string[], isDirectory = false): Entry {
    const known = this.#tree.find(path);
    if (known && (known.children || !isDirectory)) return known;
    if (!known && !isUtf8(Buffer.from(path.join('/'), 'latin1')))
      refuse(step, 'the path is neither in the tree nor UTF-8; save the trace as UTF-8');
    if (!known) this.unknownPaths++;
    return this.#ensure(path, isDirectory);
  }

  #create(step: Step): void {
    this.#existing(step, step.path.slice(0, -1), true);
    this.#access(this.#ensure(step.path, step.operation === 'mkdir'), true);
  }

  #unlink(step: Step): void {
    if (step.path.length === 0) refuse(step, 'the root cannot be removed');
    const entry = this.#existing(step, step.path, step.operation === 'rmdir');
    this.#access(entry, true);
    this.#remove(entry);
  }

  #remove(top: Entry): void {
    const entries = top.subtree().reverse();
    for (const { strategy } of this.#simulations)
      for (const entry of entries) strategy.removed?.(entry);
    this.#tree.remove(top);
  }

  #rename(step: Step): void {
    const { path, to = [] } = step;
    const entry = this.#existing(step, path);
    const replaced = this.#tree.find(to);
    if (replaced === entry) {
      this.#access(entry, true);
      return;
    }
    const parent = this.#existing(step, to.slice(0, -1), true);
    if (parent.isWithin(entry)) refuse(step, 'a directory cannot be moved into itself');
    if (replaced && entry.isWithin(replaced))
      refuse(step, 'an entry cannot replace a directory above it');
    if (replaced) this.#remove(replaced);
    this.#access(entry, true);
    for (const client of this.#clients) client.resolve(parent);
    const formerParent = entry.parent;
    const below = entry.subtree().slice(1);
    for (const simulation of this.#simulations) simulation.renaming(entry, below);
    this.#tree.move(entry, parent, to.at(-1) as string);
    for (const simulation of this.#simulations) simulation.renamed(entry, below, formerParent);
  }
}

function refuse({ where }: Step, cause: string): never {
  throw new DirPathError('EINVAL', `${where}: ${cause}`);
}
