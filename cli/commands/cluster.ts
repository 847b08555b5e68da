import { realpathSync } from 'node:fs';
import { Argument, type Command, Option } from 'commander';
import { DirPathError } from '../../core/errors.ts';
import { wholeNumber } from '../common/arguments.ts';
import { clusterDirectory, remoteConnection } from '../common/locate.ts';
import { print, withProgress } from '../common/output.ts';
import { up } from './up.ts';

/** Acting on the local cluster when the user has named another would be a bad surprise. */
function localDirectory(command: Command): string {
  if (remoteConnection(command) === undefined) return clusterDirectory(command);
  throw new DirPathError(
    'EINVAL',
    `${command.name()} is for a local cluster; give --dir, or use kubectl on Kubernetes`,
  );
}

async function local(command: Command) {
  const commands = await import('../../operator/runtime/local/commands.ts');
  return { ...commands, paths: await commands.locate(localDirectory(command)) };
}

async function awaitReady(command: Command, timeoutSeconds: number): Promise<void> {
  const { pathsOf } = await import('../../operator/runtime/local/files.ts');
  const { waitUntilReady } = await import('../../operator/runtime/local/waiting.ts');
  let line = '';
  const show = (message: string): void => {
    line = message.slice(0, (process.stderr.columns || 80) - 1);
  };
  const waiting = { timeoutMs: timeoutSeconds * 1000, show };
  await withProgress(
    () => line,
    () => waitUntilReady(pathsOf(localDirectory(command)), waiting),
  );
}

const MAX_LEVEL = [
  '--max-feature-level <n>',
  'do not raise the feature level above this, so that a downgrade stays possible',
] as const;

function addLifecycleCommands(program: Command): void {
  const size = (flags: string, description: string): Option =>
    new Option(flags, description).argParser(wholeNumber).conflicts('file');
  program
    .command('up')
    .description('start a local cluster, or resume the one in the directory')
    .option('-f, --file <manifest>', 'the resources to run, as for kubectl apply')
    .addOption(size('--mds <n>', 'how many metadata servers (default: 3)'))
    .addOption(size('--osd <n>', 'how many object servers (default: 2)'))
    .addOption(size('--copies <n>', 'how many copies of everything (default: 2)'))
    .addOption(size(...MAX_LEVEL))
    .option('--detach', 'run in the background, and return once the cluster serves')
    .option('--quiet', 'do not suggest what to try')
    .action((options, command) => up(localDirectory(command), options, command));

  program
    .command('down')
    .description('stop a local cluster and keep its files')
    .action(async (_, command) => {
      const { down, paths } = await local(command);
      await print(
        (await down(paths))
          ? `Stopped the cluster in ${paths.directory}.\n`
          : `No cluster runs in ${paths.directory}.\n`,
      );
    });

  program
    .command('upgrade')
    .description('move a running local cluster to this version, one server at a time')
    .option(...MAX_LEVEL, wholeNumber)
    .option('--timeout <seconds>', 'when to stop waiting; the upgrade goes on', wholeNumber, 300)
    .action(async (options, command) => {
      const { upgrade, paths } = await local(command);
      await upgrade(paths, realpathSync(process.argv[1] as string), options);
      await awaitReady(command, options.timeout);
      await print(`The cluster in ${paths.directory} runs this version.\n`);
    });

  program
    .command('page')
    .description("print the link to a local cluster's status page, with its token")
    .action(async (_, command) => {
      const { localPageLink } = await import('../../operator/runtime/local/progress.ts');
      await print(`${await localPageLink(localDirectory(command))}\n`);
    });

  program
    .command('operator')
    .description('run the Kubernetes operator, in a pod')
    .requiredOption('--image <image>', 'the image of the servers, for clusters that name none')
    .option('--watch-namespace <name>', 'the only namespace to serve (default: all)')
    .option('--provision', 'also make volumes for the claims on our storage classes')
    .option('--user-from-platform', "name no user id in the servers' pods, as OpenShift requires")
    .option(
      '--http <host:port>',
      'where it serves /healthz, /readyz, /metrics and the status page',
      '127.0.0.1:7401',
    )
    .addOption(
      new Option('--log-level <level>', 'the least that is logged')
        .choices(['debug', 'info', 'warn', 'error'])
        .default('info'),
    )
    .action(async (options) => {
      // Checked before the import, which crashes on Node 20.
      if (!process.env.KUBERNETES_SERVICE_HOST) {
        throw new DirPathError(
          'EINVAL',
          'the operator runs in a pod; install the Helm chart, or use `dirpath up` on this machine',
        );
      }
      const { runOperator } = await import('../../operator/runtime/kubernetes/operator.ts');
      const { openVolumeStore } = await import('../../client/csi/volume-store.ts');
      await runOperator(options, openVolumeStore);
      process.exit(0);
    });
}

function addChangeCommands(program: Command): void {
  program
    .command('apply')
    .description('create or change resources of a local cluster')
    .requiredOption('-f, --file <manifest>', 'YAML or JSON; - is standard input')
    .action(async ({ file }, command) => {
      const { apply, paths } = await local(command);
      for (const { kind, metadata } of await apply(paths, file))
        await print(`${kind} ${metadata.name} applied\n`);
    });

  program
    .command('scale')
    .description('set the number of servers in a pool of a local cluster')
    .addArgument(new Argument('<role>', 'which servers').choices(['mds', 'osd']))
    .argument('<n>', 'how many', wholeNumber)
    .option('--pool <name>', 'which pool, if the role has several')
    .action(async (role, replicas, { pool }, command) => {
      const { scale, paths } = await local(command);
      await scale(paths, { [role]: replicas, pool });
      await print(`Scaling ${role} to ${replicas}. \`dirpath wait\` returns once that is done.\n`);
    });

  program
    .command('wait')
    .description('wait until a local cluster matches its spec and nothing is moving')
    .option('--timeout <seconds>', 'when to give up', wholeNumber, 300)
    .action(({ timeout }, command) => awaitReady(command, timeout));

  program
    .command('accept-loss')
    .description(
      'give up the data that only these members of a local cluster had, so that their slots serve again',
    )
    .argument('<members...>', 'their ids or names, as status shows them')
    .action(async (members, _, command) => {
      const { acceptLoss, paths } = await local(command);
      await acceptLoss(paths, members, { timeoutMs: 60_000 });
      await print(
        `No slot waits for ${members.join(', ')} any more. Run \`dirpath fsck\` to see what is missing.\n`,
      );
    });
}

export function addClusterCommands(program: Command): void {
  addLifecycleCommands(program);
  addChangeCommands(program);
}
