import { access, constants, stat, writeFile } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { MAX_MEMBERS } from '../../core/limits.ts';
import type { Progress, Source } from '../../sizing/input/source.ts';
import type { Workload } from '../../sizing/model/workloads.ts';
import type { PlanOptions } from '../../sizing/options.ts';
import type { Plan } from '../../sizing/result.ts';
import { bytesOf, wholeNumber } from '../common/arguments.ts';
import { withCluster } from '../common/locate.ts';
import { formatTable, print, printJson, withProgress } from '../common/output.ts';

const WORKLOADS: Workload[] = ['uniform', 'zipf', 'hot-spot', 'create-storm', 'renames'];
const MAX_SIZES = 8;

interface Flags extends PlanOptions {
  cluster?: boolean;
  bench?: string;
  json?: boolean;
  html?: string;
  manifest?: string;
}

function upTo(most: number): (text: string) => number {
  return (text) => {
    const number = wholeNumber(text);
    if (number < 1 || number > most)
      throw new InvalidArgumentError(`Give a number from 1 to ${most}.`);
    return number;
  };
}

const itemsOf = (text: string): string[] =>
  text.split(',').map((item) => item.trim().toLowerCase());

function sizes(text: string): number[] {
  if (itemsOf(text).length > MAX_SIZES)
    throw new InvalidArgumentError(`Give at most ${MAX_SIZES} sizes.`);
  return itemsOf(text).map(upTo(MAX_MEMBERS));
}

/** Finds the faults that would otherwise show only after a long run. */
async function check(tree: string | undefined, flags: Flags): Promise<void> {
  const { shapeOf, strategiesOf } = await import('../../sizing/options.ts');
  if ((tree === undefined) !== (flags.cluster === true))
    throw new Error(
      'give either a directory, a listing of paths (- for standard input), or --cluster',
    );
  if (tree === '-' && flags.trace === '-')
    throw new Error('only one of the listing and the trace can be standard input');
  if (flags.manifest !== undefined && flags.serverRate === undefined && flags.bench === undefined)
    throw new Error('--manifest needs the rate of one server; give --server-rate or --bench');
  strategiesOf(flags);
  if (!flags.cluster) shapeOf(flags);
  if (flags.trace !== undefined && flags.trace !== '-') await access(flags.trace, constants.R_OK);
  const taken = [tree, flags.trace, flags.bench].flatMap((file) =>
    file === undefined ? [] : resolve(file),
  );
  for (const file of [flags.html, flags.manifest]) {
    if (file === undefined) continue;
    if (taken.includes(resolve(file)))
      throw new Error(`${file} is given twice, and would be overwritten`);
    taken.push(resolve(file));
    await access(dirname(file));
  }
}

async function readSource(
  tree: string | undefined,
  command: Command,
  progress: Progress,
): Promise<Source> {
  if (tree === undefined) {
    const { readCluster } = await import('../../sizing/input/cluster.ts');
    const { processUser } = await import('../../client/library/connect.ts');
    return withCluster(command, (cluster) => readCluster(cluster, processUser(), progress));
  }
  if (tree !== '-' && (await stat(bytesOf(tree))).isDirectory())
    return (await import('../../sizing/input/directory.ts')).readDirectory(bytesOf(tree), progress);
  return (await import('../../sizing/input/listing.ts')).readListing(tree, progress);
}

async function textOf(plan: Plan, { withManifest }: { withManifest: boolean }): Promise<string> {
  const { FIGURES, rowsAt, sizesIn } = await import('../../sizing/report/figures.ts');
  const { describeInput, describeRecommendation, SIMULATED } = await import(
    '../../sizing/report/sentences.ts'
  );
  const paragraphs = [
    [SIMULATED, ...describeInput(plan)].join('\n'),
    ...sizesIn(plan.results).map(
      (servers) => `${servers} MDS, simulated\n${formatTable(rowsAt(plan.results, servers))}`,
    ),
    formatTable(FIGURES.map(({ heading, title, meaning }) => [heading, `${title}: ${meaning}`])),
    [...describeRecommendation(plan), ...plan.warnings].join('\n'),
    withManifest && plan.recommendation?.manifest,
  ];
  return `${paragraphs.flatMap((paragraph) => (paragraph ? paragraph.trimEnd() : [])).join('\n\n')}\n`;
}

async function run(tree: string | undefined, flags: Flags, command: Command): Promise<void> {
  await check(tree, flags);
  const { makePlan } = await import('../../sizing/plan.ts');
  const { readBench } = await import('../../sizing/input/bench.ts');
  const benchRates = flags.bench === undefined ? undefined : await readBench(flags.bench);
  let step = 'reading the tree';
  const progress: Progress = (next) => {
    step = next;
  };
  const plan = await withProgress(
    () => step,
    async () =>
      makePlan(await readSource(tree, command, progress), { ...flags, benchRates }, progress),
  );
  const manifest = plan.recommendation?.manifest;
  // The files come first, since a reader such as `head` ends the command.
  if (flags.html !== undefined)
    await writeFile(flags.html, (await import('../../sizing/report/html.ts')).htmlReport(plan));
  if (flags.manifest !== undefined && manifest) await writeFile(flags.manifest, manifest);
  await (flags.json
    ? printJson(plan)
    : print(await textOf(plan, { withManifest: flags.manifest === undefined })));
  if (flags.manifest !== undefined && !manifest)
    throw new Error(`no size of a pool is enough, so ${flags.manifest} was not written`);
}

export function addPlanCommand(program: Command): void {
  const large = upTo(1e12);
  program
    .command('plan')
    .description(
      'simulate a tree and a workload to size a cluster, and compare placement strategies',
    )
    .argument('[tree]', 'a local directory, or a file that lists paths; - is standard input')
    .addOption(
      new Option('--cluster', 'take the tree and its placement from the running cluster').conflicts(
        'slots',
      ),
    )
    .addOption(
      new Option('--trace <file>', 'the workload, as CSV or JSON Lines').conflicts([
        'workload',
        'operations',
      ]),
    )
    .addOption(
      new Option('--workload <kind>', 'the workload to generate')
        .choices(WORKLOADS)
        .default('zipf'),
    )
    .option('--operations <count>', 'how many operations to generate', upTo(1e9), 100_000)
    .option(
      '--rate <count>',
      "operations per second to plan for (default: the trace's peak, or 10000)",
      large,
    )
    .option('--seed <number>', 'decides all that is random', wholeNumber, 1)
    .option(
      '--servers <counts>',
      'the numbers of MDS to simulate, with commas (default: 4,16,64)',
      sizes,
    )
    .option(
      '--strategies <names>',
      'the strategies to compare with dirpath, with commas (default: all)',
      itemsOf,
    )
    .option(
      '--cache <count>',
      'how many directories the client caches, and each server',
      upTo(10_000_000),
      1000,
    )
    .option(
      '--slots <count>',
      "slots of the metadata tier (default: the cluster's, or 1024)",
      wholeNumber,
    )
    .option('--copies <count>', "copies of everything (default: the cluster's, or 3)", wholeNumber)
    .option('--server-rate <count>', 'requests per second that one MDS can answer', large)
    .addOption(
      new Option(
        '--bench <file>',
        'take that rate from the output of `dirpath bench --json`',
      ).conflicts('serverRate'),
    )
    .option(
      '--utilization <percent>',
      'how much of its rate the busiest MDS may be asked for',
      upTo(100),
      70,
    )
    .option(
      '--server-entries <count>',
      'the most entries for one MDS, over all its copies',
      large,
      50_000_000,
    )
    .option('--name <name>', 'the name of the cluster in the manifest', 'demo')
    .option('--manifest <file>', 'write the manifest of the recommended cluster')
    .option('--html <file>', 'write a report with charts')
    .option('--json', 'print JSON')
    .action(run);
}
