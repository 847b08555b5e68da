// What TLS and a history window cost. docs/performance.md has the method and the figures.
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { formatTable } from '../cli/common/output.ts';
import type { BenchReport } from '../client/bench/bench.ts';
import { API_VERSION } from '../operator/api/resources.ts';
import { type Figures, mediansOf } from './compare/measure.ts';
import { run, Site } from './compare/site.ts';
import { dirpathIn, startServers } from './compare/systems.ts';

const RUNS = 3;
const SPECS = {
  neither: {},
  TLS: { security: { tls: { enabled: true } } },
  history: { history: { windowSeconds: 3600 } },
};
const FLAGS = [
  '--operations=create,stat,write-small,write-large,read-large',
  '--files=10000',
  '--large=128',
];

function manifestOf(spec: object): string {
  const clusterRef = { name: 'demo' };
  const specs = {
    DirPathCluster: { copies: 2, ...spec },
    MdsPool: { clusterRef, replicas: 3 },
    OsdPool: { clusterRef, replicas: 2 },
  };
  return Object.entries(specs)
    .map(([kind, spec]) =>
      JSON.stringify({ apiVersion: API_VERSION, kind, metadata: clusterRef, spec }),
    )
    .join('\n---\n');
}

async function measure(spec: object): Promise<Figures> {
  const site = await Site.create();
  try {
    const file = join(site.directory, 'cluster.yaml');
    await writeFile(file, manifestOf(spec));
    await startServers(site, '-f', file);
    const { results }: BenchReport = JSON.parse(
      await run(...dirpathIn(site), 'bench', '--json', ...FLAGS),
    );
    return Object.fromEntries(
      results.map(({ operation, perSecond, bytesPerSecond }) =>
        operation.endsWith('large')
          ? [`${operation}, MiB/s`, Math.round((bytesPerSecond as number) / 2 ** 20)]
          : [operation, perSecond],
      ),
    );
  } finally {
    await site.remove();
  }
}

const results = Object.entries(SPECS).map(([name, spec]) => ({
  name,
  spec,
  runs: [] as Figures[],
}));
for (let number = 1; number <= RUNS; number++) {
  for (const { name, spec, runs } of results) {
    runs.push(await measure(spec));
    console.error(`run ${number}, ${name}: ${JSON.stringify(runs.at(-1))}`);
  }
}
const medians = results.map(({ runs }) => mediansOf(runs));
const rows = Object.keys(medians[0] as Figures).map((name) => [
  name,
  ...medians.map((figures) => figures[name] as number),
]);
console.log(formatTable([['MEDIANS', ...Object.keys(SPECS)], ...rows]));
