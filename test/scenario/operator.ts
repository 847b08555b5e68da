import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { parseTable, type Role, type Table } from '../../core/cluster/table.ts';
import { API_VERSION } from '../../operator/api/resources.ts';
import { inspect } from '../../operator/runtime/local/processes.ts';
import { localConditions } from '../../operator/runtime/local/progress.ts';
import { LocalCluster } from '../support/local-cluster.ts';

/** A small cluster with few slots. `cluster` and `osd` add to the specs of those resources. */
export function manifestOf({
  mds = 2,
  cluster = {},
  osd = {},
}: {
  mds?: number;
  cluster?: object;
  osd?: object;
} = {}): string {
  const resource = (kind: string, spec: object) => ({
    apiVersion: API_VERSION,
    kind,
    metadata: { name: 'demo' },
    spec,
  });
  const clusterRef = { name: 'demo' };
  return JSON.stringify([
    resource('DirPathCluster', { copies: 2, slots: { mds: 32, osd: 32 }, ...cluster }),
    resource('MdsPool', { clusterRef, replicas: mds }),
    resource('OsdPool', { clusterRef, replicas: 2, ...osd }),
  ]);
}

export async function startForTest(manifest: string): Promise<LocalCluster> {
  const cluster = await LocalCluster.start(manifest);
  onTestFinished(() => cluster.remove());
  return cluster;
}

export async function storedTable(cluster: LocalCluster, tier: Role): Promise<Table> {
  return parseTable(
    JSON.parse(await readFile(join(cluster.directory, 'tables', `${tier}.json`), 'utf8')),
  );
}

export async function conditionOf(cluster: LocalCluster, type: string) {
  return (await localConditions(cluster.directory))?.find((condition) => condition.type === type);
}

/** By server name. */
export async function serverPids(cluster: LocalCluster): Promise<Record<string, number>> {
  return Object.fromEntries(
    (await cluster.status()).members.flatMap(({ name, pid }) => (pid ? [[name, pid]] : [])),
  );
}

export async function kill(...pids: (number | undefined)[]): Promise<void> {
  for (const pid of pids) process.kill(pid as number, 'SIGKILL');
  for (const pid of pids) await expect.poll(() => inspect(pid as number)).toBeUndefined();
}

/** Writes files to both tiers, and returns a check that they are all still there. */
export async function seed(cluster: LocalCluster): Promise<() => Promise<void>> {
  const files = Array.from({ length: 48 }, (_, at) => ({
    folder: `/seed-${at}`,
    content: Buffer.alloc(at % 2 ? 40_000 : 100, at),
  }));
  const writer = await cluster.connect();
  for (const { folder, content } of files) {
    await writer.mkdir(folder);
    await writer.writeFile(`${folder}/file`, content);
  }
  return async () => {
    const reader = await cluster.connect();
    for (const { folder, content } of files)
      expect(content.equals(await reader.readFile(`${folder}/file`))).toBe(true);
    await cluster.run('fsck');
  };
}
