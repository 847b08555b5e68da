import type { DiskReport } from '../../core/cluster/report.ts';
import { within } from '../../core/environment.ts';
import { capacity } from '../../core/protocol/control-procedures.ts';
import type { Cluster } from './cluster.ts';

const ANSWER_MS = 2000;

/** The disks of the object servers that are not down. Undefined for one that does not answer. */
export function askDisks(cluster: Cluster): Promise<(DiskReport | undefined)[]> {
  const { environment, pool } = cluster;
  const members = cluster.table('osd').members.filter(({ state }) => state !== 'down');
  return Promise.all(
    members.map((member) =>
      within(environment.clock, ANSWER_MS, pool.call(member, capacity, null)).catch(
        () => undefined,
      ),
    ),
  );
}
