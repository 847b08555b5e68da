import { onTestFinished, vi } from 'vitest';
import type { Cluster } from '../../../client/cluster/cluster.ts';
import { openCluster } from '../../../client/library/connect.ts';
import { type MountOptions, mount } from '../../../client/mount/mount.ts';
import type { Stage } from '../mounts.ts';

export type HereSettings = Pick<MountOptions, 'maxInodes' | 'delegation'>;

/** In this process, where a test can watch it. Only other processes may use it. */
export async function mountHere(
  stage: Stage,
  path: string,
  settings: HereSettings = {},
): Promise<{ directory: string; cluster: Cluster; warnings: string[] }> {
  const directory = await stage.mountPoint();
  const cluster = await openCluster(stage.rig.local.connectionFile);
  const warnings: string[] = [];
  const mounted = await mount(cluster, {
    directory,
    path,
    readOnly: false,
    allowOther: false,
    ...settings,
    warn(message) {
      warnings.push(message);
      console.error(message);
    },
  });
  onTestFinished(async () => {
    vi.restoreAllMocks();
    await mounted.stop();
    await cluster.end();
  });
  return { directory, cluster, warnings };
}
