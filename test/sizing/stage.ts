import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { Replay } from '../../sizing/model/replay.ts';
import { Simulation } from '../../sizing/model/simulation.ts';
import type { Operation } from '../../sizing/model/step.ts';
import type { Setting } from '../../sizing/model/strategy.ts';
import { Tree } from '../../sizing/model/tree.ts';
import type { PlanOptions } from '../../sizing/options.ts';
import { STRATEGIES, type StrategyName } from '../../sizing/strategies/index.ts';

export const OPTIONS: PlanOptions = {
  workload: 'uniform',
  operations: 6000,
  seed: 1,
  cache: 1000,
  slots: 64,
  serverEntries: 50_000_000,
  utilization: 70,
  name: 'demo',
};

export const numbered = (count: number, pathOf: (n: number) => string): string[] =>
  Array.from({ length: count }, (_, n) => pathOf(n));

/** 4,000 files in 200 directories, below 10 at the top. */
export const EVEN_PATHS = numbered(4000, (n) => `top${n % 10}/d${n % 200}/f${n}`);

export function treeOf(paths: string[]): Tree {
  const tree = new Tree();
  for (const path of paths) tree.ensure(path.split('/'));
  return tree;
}

export function settingOf(tree: Tree, servers: number): Setting {
  return { tree, servers, slots: 64, copies: 2, seed: 1, cacheSize: 1000, weight: 1 };
}

/** One strategy, driven step by step. */
export function stage(name: StrategyName, paths: string[], servers: number) {
  const tree = treeOf(paths);
  const setting = settingOf(tree, servers);
  const simulation = new Simulation(STRATEGIES[name](setting), setting);
  const replay = new Replay(tree, [simulation], setting.cacheSize);
  const { calls, strategy } = simulation;
  /** Returns the calls that it took. */
  const run = (operation: Operation, path: string, to?: string): number => {
    const before = calls.toServers + calls.toIndex;
    replay.apply({ atMs: 0, operation, path: path.split('/'), to: to?.split('/') });
    return calls.toServers + calls.toIndex - before;
  };
  const serverOf = (path: string): number =>
    strategy.serverOf(tree.find(path.split('/')) ?? fail(path));
  return { tree, simulation, replay, calls, run, serverOf };
}

function fail(path: string): never {
  throw new Error(`${path} is not in the tree`);
}

export function scratch(): string {
  const directory = mkdtempSync(join(tmpdir(), 'dirpath-test-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  return directory;
}

export function fileOf(content: string | Buffer): string {
  const file = join(scratch(), 'input');
  writeFileSync(file, content);
  return file;
}
