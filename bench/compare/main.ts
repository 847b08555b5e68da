// Runs DirPath, CephFS and MooseFS in turn on this machine. docs/performance.md has the method and
// the figures.
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { cpus, release, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Command } from 'commander';
import { wholeNumber } from '../../cli/common/arguments.ts';
import { formatTable } from '../../cli/common/output.ts';
import { chartOf } from './chart.ts';
import { emptyCallRate } from './floor.ts';
import { type Figures, mediansOf, PROCESSES, throughLibrary, throughMounts } from './measure.ts';
import { run, Site } from './site.ts';
import { SYSTEMS } from './systems.ts';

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
  .parse()
  .opts<{ runs: number; chart: string; program?: string }>();

let interrupted = false;
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => (interrupted = true));

async function measure(name: string, program: string): Promise<Figures> {
  if (interrupted) throw new Error('interrupted');
  const site = await Site.create();
  try {
    await SYSTEMS[name]?.(site);
    return {
      ...(await throughMounts(site, program)),
      ...(name === 'DirPath' && (await throughLibrary(site))),
    };
  } finally {
    await site.remove();
  }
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
  const results = Object.keys(SYSTEMS).map((name): [string, Figures[]] => [name, []]);
  for (let number = 1; number <= Math.max(1, options.runs); number++) {
    for (const [name, runs] of results) {
      const figures = await measure(name, program);
      if (name === 'DirPath') figures['empty calls'] = await emptyCallRate();
      console.error(`run ${number}, ${name}: ${JSON.stringify(figures)}`);
      runs.push(figures);
    }
  }
  await report(results.map(([name, runs]) => [name, mediansOf(runs)]));
} finally {
  await rm(scratch, { recursive: true });
}
