import type { Rates } from '../../../core/cluster/report.ts';
import type { Server } from '../../../node/server/server.ts';

/**
 * Has each read of a directory reported as many, so that the real balancer adds readers under a
 * light load.
 */
export function exaggerateReads(server: Server, factor: number): void {
  const report = server.report.bind(server);
  server.report = () => {
    const { load, ...rest } = report();
    const shards = load.shards.map((heat) => ({
      ...heat,
      reads: heat.reads.map((rate) => rate * factor) as Rates,
    }));
    return { ...rest, load: { ...load, shards } };
  };
}
