import type { Rates, Report, ShardHeat } from './report.ts';

/** What all servers say of one directory. */
export interface DirectoryHeat {
  directory: number;
  reads: Rates;
  writes: Rates;
  shards: ShardHeat[];
}

export function sumOfRates(rates: Rates[]): Rates {
  return rates.reduce(
    (sum, rate) => [sum[0] + rate[0], sum[1] + rate[1], sum[2] + rate[2]],
    [0, 0, 0],
  );
}

export function directoryHeats(reports: Report[]): DirectoryHeat[] {
  const byDirectory = new Map<number, ShardHeat[]>();
  for (const shard of reports.flatMap(({ load }) => load.shards)) {
    const shards = byDirectory.get(shard.directory);
    if (shards) shards.push(shard);
    else byDirectory.set(shard.directory, [shard]);
  }
  return Array.from(byDirectory, ([directory, shards]) => ({
    directory,
    reads: sumOfRates(shards.map(({ reads }) => reads)),
    writes: sumOfRates(shards.map(({ writes }) => writes)),
    shards,
  }));
}
