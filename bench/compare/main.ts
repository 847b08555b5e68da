// Runs DirPath, CephFS and MooseFS in turn on this machine. docs/performance.md has the method and
// the figures.
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { cpus, release, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Command, Option } from 'commander';
import { wholeNumber } from '../../cli/common/arguments.ts';
import { formatTable } from '../../cli/common/output.ts';
import { WORKLOADS } from '../../client/bench/workloads.ts';
import { chartOf } from './chart.ts';
import { emptyCallRate } from './floor.ts';
import { type Figures, mediansOf, PROCESSES, throughLibrary, throughMounts } from './measure.ts';
import { run, Site } from './site.ts';
import { SYSTEMS } from './systems.ts';
import { copyModules, onTrees } from './trees.ts';

const ALL_WORKLOADS = [...Object.keys(WORKLOADS), 'operations'];

const options = new Command('npm run bench:compare --')
  .description('Needs root, cc, and the Debian packages that docs/performance.md lists.')
  .option('--runs <count>', 'how often each system is started and measured', wholeNumber, 3)
  .option(
    '--chart <file>',
    'where the chart goes',
    fileURLToPath(new URL('../../docs/performance.svg', import.meta.url)),
  )
  .option(
    '--program <file>',
    'a program to run instead of phases.c, with the same arguments and output',
  )
  .option('--tree <directory>', "the tree for the programs (default: this project's node_modules)")
  .addOption(
    new Option('--workloads <names...>', 'programs on the tree, and single operations')
      .choices(ALL_WORKLOADS)
      .default(ALL_WORKLOADS),
  )
  .parse()
  .opts<{ runs: number; chart: string; program?: string; tree?: string; workloads: string[] }>();

let interrupted = false;
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => (interrupted = true));

/** Starts the system afresh for it. */
async function measure(name: string, work: (site: Site) => Promise<Figures>): Promise<Figures> {
  if (interrupted) throw new Error('interrupted');
  const site = await Site.create();
  try {
    await SYSTEMS[name]?.(site);
    return await work(site);
  } finally {
    await site.remove();
  }
}

/** Takes the systems in turn, so that a slow spell of the machine meets them all. */
async function mediansFor(
  work: (name: string, site: Site) => Promise<Figures>,
): Promise<[string, Figures][]> {
  const results = Object.keys(SYSTEMS).map((name): [string, Figures[]] => [name, []]);
  for (let number = 1; number <= Math.max(1, options.runs); number++) {
    for (const [name, runs] of results) {
      const figures = await measure(name, (site) => work(name, site));
      console.error(`run ${number}, ${name}: ${JSON.stringify(figures)}`);
      runs.push(figures);
    }
  }
  return results.map(([name, runs]) => [name, mediansOf(runs)]);
}

function reportTrees(medians: [string, Figures][]): void {
  const [ours, ...peers] = medians.map(([, figures]) => figures) as [Figures, ...Figures[]];
  const rows = Object.entries(ours).map(([phase, seconds]) => [
    phase,
    ...medians.map(([, figures]) => figures[phase] ?? 'hung'),
    ...peers.map((figures) => (figures[phase] ? (figures[phase] / seconds).toFixed(2) : '-')),
  ]);
  const names = medians.map(([name]) => name);
  console.log(
    formatTable([
      ['SECONDS', ...names, ...names.slice(1).map((name) => `speed over ${name}`)],
      ...rows,
    ]),
  );
}

async function report(medians: [string, Figures][]): Promise<void> {
  const [ours, ...peers] = medians.map(([, figures]) => figures) as [Figures, ...Figures[]];
  const phases = Object.keys(ours).flatMap((name) =>
    name.endsWith(', 1') ? name.slice(0, -3) : [],
  );
  for (const processes of PROCESSES) {
    for (const [, figures] of medians) {
      const logs = phases.map((phase) => Math.log(figures[`${phase}, ${processes}`] as number));
      figures[`geometric mean, ${processes}`] = Math.round(
        Math.exp(logs.reduce((sum, log) => sum + log) / logs.length),
      );
    }
  }
  const rows = Object.entries(ours).map(([name, value]) => [
    name,
    ...medians.map(([, figures]) => figures[name] ?? '-'),
    ...peers.map((figures) => (figures[name] ? (value / figures[name]).toFixed(2) : '-')),
  ]);
  const names = medians.map(([name]) => name);
  console.log(
    formatTable([['MEDIANS', ...names, ...names.slice(1).map((name) => `over ${name}`)], ...rows]),
  );
  const over = (name: string, base: number | undefined): string =>
    ((ours[name] as number) / (base as number)).toFixed(2);
  for (const kind of ['single', 'batched']) {
    console.log(
      `library creates, ${kind}, over MooseFS's with 8 processes: ${over(`library create, ${kind}`, peers[1]?.['create, 8'])}`,
    );
    console.log(
      `library stats, ${kind}, over empty calls: ${over(`library stat, ${kind}`, ours['empty calls'])}`,
    );
  }
  await writeFile(options.chart, chartOf(phases, medians));
}

const scratch = await mkdtemp(join(tmpdir(), 'dirpath-phases-'));
try {
  const program = options.program ?? join(scratch, 'phases');
  if (!options.program)
    await run('cc', '-O2', '-o', program, fileURLToPath(new URL('phases.c', import.meta.url)));
  console.log(
    `${cpus().length} cores (${cpus()[0]?.model}), Linux ${release()}, Node ${process.version}`,
  );
  const { workloads } = options;
  if (workloads.some((name) => name in WORKLOADS)) {
    const tree = options.tree ?? join(scratch, 'tree');
    if (!options.tree) await copyModules(tree);
    reportTrees(await mediansFor((_, site) => onTrees(site, tree, workloads)));
  }
  const singleOperations = async (name: string, site: Site): Promise<Figures> => ({
    ...(await throughMounts(site, program)),
    ...(name === 'DirPath' && (await throughLibrary(site))),
  });
  if (workloads.includes('operations')) {
    const medians = await mediansFor(singleOperations);
    const [, ours] = medians[0] as [string, Figures];
    ours['empty calls'] = await emptyCallRate();
    await report(medians);
  }
} finally {
  await rm(scratch, { recursive: true });
}
