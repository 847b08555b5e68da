import { type Command, Option } from 'commander';
import { wholeNumber } from '../common/arguments.ts';

const DESCRIPTIONS = {
  index: 'run an index server, which holds the paths of directories',
  mds: 'run a metadata server, which holds directory entries and small files',
  osd: 'run an object server, which holds the chunks of larger files',
} as const;

/** The roles that the operator starts. */
export function addServerCommands(program: Command): void {
  for (const role of ['index', 'mds', 'osd'] as const) {
    program
      .command(role)
      .description(DESCRIPTIONS[role])
      .requiredOption('--data <directory>', 'its data directory')
      .requiredOption(
        '--key-file <file>',
        'the file with the cluster key and certificates; changes are followed',
      )
      .option('--listen <host:port>', 'where it serves clients and peers', '127.0.0.1:7400')
      .option(
        '--http <host:port>',
        'where it serves /healthz, /readyz and /metrics',
        '127.0.0.1:7401',
      )
      .addOption(
        new Option('--log-level <level>', 'the least that is logged')
          .choices(['debug', 'info', 'warn', 'error'])
          .default('info'),
      )
      .option(
        '--reserve-bytes <n>',
        'refuse writes with less than this free (default: 5% of the disk, from 128 MiB to 1 GiB)',
        wholeNumber,
      )
      .option(
        '--scrub-interval <seconds>',
        'how often all copies are verified (default: 6 hours)',
        wholeNumber,
      )
      .action(async (options) => {
        const { runServerProcess } = await import('../../node/server/process.ts');
        await runServerProcess(role, options);
        process.exit(0);
      });
  }
}
