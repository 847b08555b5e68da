import { createRequire } from 'node:module';
import { Command } from 'commander';
import { addArchiveCommands } from './commands/archives.ts';
import { addBenchCommand } from './commands/bench.ts';
import { addClusterCommands } from './commands/cluster.ts';
import { addCsiCommand } from './commands/csi.ts';
import { addFileCommands } from './commands/files.ts';
import { addFsckCommand } from './commands/fsck.ts';
import { addHistoryCommands } from './commands/history.ts';
import { addInspectCommands } from './commands/inspect.ts';
import { addKeyCommands } from './commands/keys.ts';
import { addMountCommand } from './commands/mount.ts';
import { addPlanCommand } from './commands/plan.ts';
import { addReadingCommands } from './commands/reading.ts';
import { addServerCommands } from './commands/servers.ts';
import { explainUsageErrors } from './common/failure.ts';

/** Commands load what they need when they run, so that each starts quickly. */
export function createProgram(): Command {
  const { version } = createRequire(import.meta.url)('dirpath/package.json');
  const program = new Command('dirpath')
    .description('A shared file system whose metadata tier scales out.')
    .version(version)
    .option(
      '--dir <directory>',
      'the directory of a local cluster (default: $DIRPATH_DIR, or ./.dirpath)',
    )
    .option(
      '--connect <file>',
      'the connection file of any other cluster (default: $DIRPATH_CONNECT)',
    )
    .configureHelp({ showGlobalOptions: true });
  addClusterCommands(program);
  addInspectCommands(program);
  addFsckCommand(program);
  addReadingCommands(program);
  addFileCommands(program);
  addHistoryCommands(program);
  addArchiveCommands(program);
  addMountCommand(program);
  addBenchCommand(program);
  addPlanCommand(program);
  addKeyCommands(program);
  addServerCommands(program);
  addCsiCommand(program);
  explainUsageErrors(program);
  return program;
}
