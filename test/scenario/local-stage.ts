import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { CLI, type LocalCluster } from '../support/local-cluster.ts';
import { storedTable } from './operator.ts';
import type { Stage } from './stage.ts';

export const SMALL_EXAMPLE = join(import.meta.dirname, '../../crds/examples/small.yaml');

export function localStage(cluster: LocalCluster): Stage {
  const env = {
    ...process.env,
    DIRPATH_CONNECT: cluster.connectionFile,
    NODE: process.execPath,
    CLI,
  };
  const commands = 'node() { "$NODE" "$@"; }; dirpath() { "$NODE" "$CLI" "$@"; }';
  return {
    spawn: (script) => spawn('sh', ['-c', `${commands}; ${script}`], { cwd: cluster.scratch, env }),
    library: join(import.meta.dirname, '../../client/index.ts'),
    async scale(role, replicas) {
      await cluster.run('scale', role, String(replicas));
      await cluster.run('wait');
    },
    async members(role) {
      return (await storedTable(cluster, role)).members;
    },
  };
}
