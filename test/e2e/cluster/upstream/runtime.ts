import { mkdir, writeFile } from 'node:fs/promises';
import { resolve } from 'node:path';
import { writeArchive } from '../../../../scripts/image/archive.ts';
import { stageSystem, USER } from '../../../../scripts/image/system.ts';
import { run } from '../command.ts';
import { retry } from '../retry.ts';
import { startDaemon } from './daemon.ts';
import { CNI_CONFIG } from './network.ts';

export const RUNTIME_SOCKET = '/run/containerd/containerd.sock';

const PAUSE_IMAGE = 'pause:local';

const CONFIG = `
version = 3
disabled_plugins = ['io.containerd.internal.v1.opt', 'io.containerd.nri.v1.nri']

[plugins.'io.containerd.cri.v1.images'.pinned_images]
sandbox = '${PAUSE_IMAGE}'

[plugins.'io.containerd.cri.v1.runtime']
# Root may lack CAP_SYS_RESOURCE, which lowering a process's score needs.
restrict_oom_score_adj = true

[plugins.'io.containerd.cri.v1.runtime'.cni]
bin_dirs = ['/usr/lib/cni']
conf_dir = '/run/cni'
`;

export async function startRuntime(): Promise<void> {
  await mkdir('/run/cni');
  await writeFile('/run/cni/pods.conflist', JSON.stringify(CNI_CONFIG));
  await writeFile('containerd.toml', CONFIG);
  startDaemon('containerd', { config: resolve('containerd.toml'), 'log-level': 'warn' });

  const layers = [await stageSystem(resolve('pause'))];
  const config = { Entrypoint: ['/bin/sleep', 'inf'], User: USER };
  await writeArchive({ tag: PAUSE_IMAGE, layers, config }, resolve('pause.tar'));
  await retry('containerd', () => importImage('pause.tar'));
}

/** From outside the node, give the path of `ctr` and of the node's root directory. */
export async function importImage(
  archivePath: string,
  { ctr = 'ctr', root = '' } = {},
): Promise<void> {
  await run([
    ctr,
    `--address=${root}${RUNTIME_SOCKET}`,
    '--namespace=k8s.io',
    'images',
    'import',
    archivePath,
  ]);
}
