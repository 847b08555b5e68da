import { setImmediate } from 'node:timers/promises';
import { DirPathError } from '../core/errors.ts';
import { shownPath } from './input/paths.ts';
import type { Progress, Source } from './input/source.ts';
import { readTrace } from './input/trace.ts';
import { measure, type StrategyRun } from './measure.ts';
import { RenameExperiment } from './model/renames.ts';
import { Replay } from './model/replay.ts';
import { Simulation } from './model/simulation.ts';
import { GENERATED_SECONDS, generate } from './model/workloads.ts';
import { type PlanOptions, shapeOf, strategiesOf } from './options.ts';
import { mixedRate, recommend } from './recommend.ts';
import type { Plan, Result } from './result.ts';
import { STRATEGIES } from './strategies/index.ts';
import { warningsOf } from './warnings.ts';

const DEFAULT_RATE = 10_000;
const OPERATIONS_PER_NOTICE = 4096;

function describeTree({ kind, tree, prefix }: Source): Plan['tree'] {
  const directories = tree.directories();
  // An entry is as deep as there are directories above it, the root included.
  const depths = directories.reduce((total, { size }) => total + size - 1, tree.size);
  const files = tree.size - directories.length;
  return {
    source: kind,
    root: shownPath(prefix),
    files,
    directories: directories.length,
    meanDepth: depths / tree.size,
  };
}

/**
 * Places the tree by each strategy at each size, and runs the workload on all of them. That changes
 * the tree.
 */
export async function makePlan(
  source: Source,
  options: PlanOptions,
  progress: Progress = () => {},
): Promise<Plan> {
  const { tree, origin } = source;
  const { trace, seed, cache: cacheSize } = options;
  if (tree.size === 0)
    throw new DirPathError('EINVAL', `the ${source.kind} has no entries to plan for`);
  const { sizes, slots, copies } = shapeOf(options, origin);
  const described = describeTree(source);
  const givenEntries = tree.size;
  const rate = trace === undefined ? (options.rate ?? DEFAULT_RATE) : options.rate;
  const weight =
    trace === undefined ? ((rate as number) * GENERATED_SECONDS) / options.operations : 1;
  const tell = (step: string): Promise<void> => setImmediate(progress(step));

  const names = strategiesOf(options);
  const experiment = new RenameExperiment(tree, seed);
  const runs: StrategyRun[] = [];
  for (const servers of sizes) {
    const setting = { tree, servers, slots, copies, seed, cacheSize, weight, origin };
    await tell(`renaming directories on ${servers} servers`);
    const costs = experiment.run(names.map((name) => STRATEGIES[name](setting)));
    for (const [at, strategy] of names.entries()) {
      await tell(`placing by ${strategy} on ${servers} servers`);
      const simulation = new Simulation(STRATEGIES[strategy](setting), setting);
      runs.push({
        strategy,
        simulation,
        renames: costs[at] ?? [],
        entries: simulation.entriesPerServer(),
      });
    }
  }

  const replay = new Replay(
    tree,
    runs.map(({ simulation }) => simulation),
    cacheSize,
  );
  const steps =
    trace === undefined
      ? generate(options.workload, tree, options.operations, seed)
      : readTrace(trace, source.prefix);
  for await (const step of steps) {
    replay.apply(step);
    if (replay.operations % OPERATIONS_PER_NOTICE === 0)
      await tell(`replayed ${replay.operations} operations`);
  }
  replay.finish();

  const results: Result[] = [];
  for (const run of runs) {
    await tell(`resizing ${run.strategy} from ${run.simulation.setting.servers} servers`);
    results.push(measure(run, replay.operations));
  }

  const { operations, counts, unknownPaths } = replay;
  const workload: Plan['workload'] =
    trace === undefined
      ? {
          source: options.workload,
          operations,
          seconds: GENERATED_SECONDS,
          peakPerSecond: rate as number,
          counts,
          unknownPaths,
        }
      : {
          source: 'trace',
          operations,
          seconds: replay.nowMs / 1000,
          peakPerSecond: replay.peakPerSecond,
          counts,
          unknownPaths,
        };
  const serverRate = options.benchRates
    ? mixedRate(options.benchRates, counts)
    : options.serverRate;
  const operationsPerSecond = rate ?? workload.peakPerSecond;
  if (serverRate !== undefined && operationsPerSecond === null)
    throw new DirPathError('EINVAL', 'no time passes in the trace, so it has no rate; give --rate');
  const recommendation =
    serverRate === undefined || operationsPerSecond === null
      ? null
      : recommend(
          results.filter(({ strategy }) => strategy === 'dirpath'),
          {
            name: options.name,
            operationsPerSecond,
            serverRate,
            utilizationPercent: options.utilization,
            entries: Math.max(givenEntries, tree.size),
            serverEntries: options.serverEntries,
            copies,
            slots,
          },
        );

  const plan: Omit<Plan, 'warnings'> = {
    format: 1,
    simulated: true,
    tree: described,
    workload,
    settings: { seed, slots, copies, cacheSize },
    members: origin?.table.members.map(({ name }) => name) ?? null,
    results,
    recommendation,
  };
  return { ...plan, warnings: warningsOf(plan) };
}
