import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { run } from '../command.ts';
import { ensurePrograms, NODE } from '../programs.ts';
import type { Provider } from '../provider.ts';
import { createCgroups } from './cgroups.ts';
import { daemonLogs } from './daemon.ts';
import { importImage } from './runtime.ts';

const SYSTEM_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';
const JOIN_CGROUPS =
  'while read -r cgroup; do echo $$ >"$cgroup/cgroup.procs"; done <"$0"; exec "$@"';
const UNSHARE = [
  'unshare',
  '--cgroup',
  '--ipc',
  '--net',
  '--uts',
  '--pid',
  '--mount-proc',
  '--kill-child',
];

/**
 * Runs the node in namespaces that only its own processes hold. When the first of them ends the
 * kernel kills the others, and their mounts, interfaces and firewall rules go with them.
 */
export async function startUpstream(workspace: string): Promise<Provider> {
  await checkRequirements();
  const bin = await ensurePrograms();
  const boot = [
    join(import.meta.dirname, 'isolate.sh'),
    'tini',
    '--',
    NODE,
    join(import.meta.dirname, 'boot.ts'),
  ];
  const node = spawn(
    'sh',
    ['-ec', JOIN_CGROUPS, await createCgroups(workspace), ...UNSHARE, ...boot],
    {
      cwd: workspace,
      env: {
        PATH: `${bin}:${SYSTEM_PATH}`,
        HOME: workspace,
        KUBECONFIG: join(workspace, 'kubeconfig'),
      },
      detached: true,
    },
  );
  const lastWords = text(node.stderr);
  const systemLogs = async () =>
    `${await daemonLogs(workspace)}\n${node.stderr.readableEnded ? await lastWords : ''}`;

  const ready = await Promise.race([
    once(node.stdout, 'data').then(() => true),
    lastWords.then(() => false),
  ]);
  if (!ready) throw new Error(`The cluster did not start.\n${await systemLogs()}`);
  return {
    client: (name) => ['nsenter', `--net=/proc/${node.pid}/ns/net`, join(bin, name)],
    loadImage: (archivePath) =>
      importImage(archivePath, { ctr: join(bin, 'ctr'), root: `/proc/${node.pid}/root` }),
    systemLogs,
    halt: () => node.stdin.destroy(),
  };
}

async function checkRequirements(): Promise<void> {
  if (process.platform !== 'linux' || process.getuid?.() !== 0) {
    throw new Error('The test cluster needs either a Docker engine, or root on Linux.');
  }
  for (const program of [
    'busybox',
    'ip',
    'iptables',
    'openssl',
    'runc',
    'tini',
    '/usr/lib/cni/bridge',
  ]) {
    await run(['sh', '-c', 'command -v "$0"', program], { env: { PATH: SYSTEM_PATH } }).catch(
      () => {
        throw new Error(`The test cluster needs ${program}: run test/e2e/cluster/install.sh.`);
      },
    );
  }
}
