import { existsSync } from 'node:fs';
import { symlink } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { run } from './command.ts';
import { ensurePrograms } from './programs.ts';
import type { Provider } from './provider.ts';

export async function dockerAnswers(): Promise<boolean> {
  return run(['docker', 'info'], { timeoutMs: 10_000 }).then(
    () => true,
    () => false,
  );
}

export async function startKind(workspace: string): Promise<Provider> {
  const bin = await ensurePrograms('helm', 'kind', 'kubectl');
  // The link also records that this workspace has a kind cluster to delete.
  await symlink(join(bin, 'kind'), join(workspace, 'kind'));
  await kind(
    workspace,
    'create',
    'cluster',
    '--wait=5m',
    `--kubeconfig=${join(workspace, 'kubeconfig')}`,
  );
  const node = `${clusterName(workspace)}-control-plane`;
  return {
    client: (name) => [join(bin, name)],
    loadImage: (archivePath) => kind(workspace, 'load', 'image-archive', archivePath),
    systemLogs: () =>
      run(['docker', 'exec', node, 'journalctl', '--unit=kubelet', '--lines=40', '--no-pager']),
    halt() {},
  };
}

export async function deleteKindCluster(workspace: string): Promise<void> {
  if (!existsSync(join(workspace, 'kind'))) return;
  await kind(workspace, 'delete', 'cluster', `--kubeconfig=${join(workspace, 'kubeconfig')}`);
}

async function kind(workspace: string, ...args: string[]): Promise<void> {
  await run([join(workspace, 'kind'), ...args, `--name=${clusterName(workspace)}`]);
}

function clusterName(workspace: string): string {
  return `dirpath-${basename(workspace).toLowerCase()}`;
}
