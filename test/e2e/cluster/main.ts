import { once } from 'node:events';
import { join } from 'node:path';
import { Command } from 'commander';
import { startCluster, type TestCluster } from './index.ts';
import { CHECKOUT } from './programs.ts';

const command = new Command('cluster')
  .description('Start a kind cluster with DirPath installed, and hold it until interrupted.')
  .option('--bare', 'install nothing')
  .parse();

async function installDirPath(cluster: TestCluster): Promise<void> {
  console.log('Building the image...');
  await cluster.buildImage(CHECKOUT, 'local');
  console.log('Installing the chart and crds/examples/small.yaml...');
  await cluster.helm([
    'install',
    'dirpath',
    join(CHECKOUT, 'charts/dirpath'),
    '--namespace=dirpath',
    '--create-namespace',
    `--set=image.repository=${cluster.registry}/dirpath,image.tag=local`,
  ]);
  await cluster.kubectl(['wait', 'crd', '--all', '--for=condition=Established']);
  await cluster.kubectl(['apply', `--filename=${join(CHECKOUT, 'crds/examples/small.yaml')}`]);
  await cluster.kubectl(['wait', 'dirpathcluster/demo', '--for=condition=Ready', '--timeout=8m']);
}

function instructions({ binDirectory, workspace, registry }: TestCluster): string {
  return `The cluster is ready. To reach it with kubectl, helm and docker, run this in another shell:

  export PATH="${binDirectory}:$PATH"

Its nodes pull from the registry ${registry}. If it is bare, one file of the end-to-end tests can run on it:

  export DIRPATH_E2E_WORKSPACE="${workspace}"

Press Ctrl-C to remove it.`;
}

try {
  console.log('Starting the cluster...');
  // A signal that comes before the cluster is ready ends this process, and the reaper cleans up.
  const cluster = await startCluster();
  try {
    if (!command.opts().bare) await installDirPath(cluster);
    console.log(instructions(cluster));
    await Promise.race(['SIGINT', 'SIGTERM', 'SIGHUP'].map((signal) => once(process, signal)));
    console.log('Removing the cluster...');
  } finally {
    await cluster.stop();
  }
} catch (error) {
  command.error((error as Error).message);
}
