import type { DiskReport } from '../../core/cluster/report.ts';
import { within } from '../../core/environment.ts';
import { capacity } from '../../core/protocol/control-procedures.ts';
import type { Cluster } from './cluster.ts';

const ANSWER_MS = 2000;
const KEPT_MS = 1000;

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

interface Space {
  totalBytes: number;
  freeBytes: number;
  /** False if a disk is left out, since its server did not answer. */
  isComplete: boolean;
}

/** What the object servers can hold, with each byte stored as often as the cluster asks. */
export class DiskSpace {
  readonly #cluster: Cluster;
  #kept: { space: Promise<Space>; until: number } | undefined;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  current(): Promise<Space> {
    const now = this.#cluster.environment.clock.monotonicMs();
    if (!this.#kept || this.#kept.until < now)
      this.#kept = { space: this.#measure(), until: now + KEPT_MS };
    return this.#kept.space;
  }

  async #measure(): Promise<Space> {
    const { copies, members } = this.#cluster.table('osd');
    const disks = (await askDisks(this.#cluster)).filter((disk) => disk !== undefined);
    const space = { totalBytes: 0, freeBytes: 0, isComplete: disks.length === members.length };
    for (const disk of disks) {
      space.totalBytes += disk.totalBytes / copies;
      space.freeBytes += Math.max(0, disk.freeBytes - disk.reserveBytes) / copies;
    }
    return space;
  }
}
