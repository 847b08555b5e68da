import { realpathSync } from 'node:fs';
import { type Command, Option } from 'commander';

export function addCsiCommand(program: Command): void {
  program
    .command('csi')
    .description('run the CSI plugin, which mounts volumes for the kubelet of its node')
    .requiredOption('--node <name>', 'the name of the node')
    .option('--kubelet-dir <directory>', "the kubelet's directory", '/var/lib/kubelet')
    .option(
      '--cgroups <directory>',
      "the node's /sys/fs/cgroup; without it, mounts end with the plugin's container",
    )
    .option('--http <host:port>', 'where it serves /metrics, with those of every mount on the node')
    .addOption(
      new Option('--log-level <level>', 'the least that is logged')
        .choices(['debug', 'info', 'warn', 'error'])
        .default('info'),
    )
    .action(async (options) => {
      const { runPlugin } = await import('../../client/csi/plugin.ts');
      await runPlugin(
        options,
        realpathSync(process.argv[1] as string),
        program.version() as string,
      );
      process.exit(0);
    });
}
