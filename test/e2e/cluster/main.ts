import { once } from 'node:events';
import { Command } from 'commander';
import { startCluster } from './index.ts';

const command = new Command('cluster')
  .description('Start the test cluster and hold it until interrupted.')
  .argument('[archives...]', 'image archives to load into it')
  .parse();

try {
  console.log('Starting the test cluster...');
  const cluster = await startCluster();
  try {
    for (const archive of command.args) await cluster.loadImage(archive);
    console.log(
      `The ${cluster.kind} cluster is ready. For a kubectl and a helm that reach it, in another shell run:`,
    );
    console.log(`\n  export PATH="${cluster.binDirectory}:$PATH"\n`);
    console.log('Press Ctrl-C to remove it.');
    await Promise.race(['SIGINT', 'SIGTERM', 'SIGHUP'].map((signal) => once(process, signal)));
  } finally {
    await cluster.stop();
  }
} catch (error) {
  command.error((error as Error).message);
}
