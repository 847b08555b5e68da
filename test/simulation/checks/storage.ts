import { holdersOf, type Table } from '../../../core/cluster/table.ts';
import { slotOfChunk } from '../../../core/filesystem/placement.ts';
import { fsck } from '../../../node/fsck/fsck.ts';
import { forEachSlot, readRows } from '../../../node/inspection/source.ts';
import { idInKey } from '../../../node/schema/keys.ts';
import { LIVE_ROW } from '../../../node/schema/rows.ts';
import { DEFAULT_SCRUB_INTERVAL_MS } from '../../../node/server/server.ts';
import type { Session, SimulatedCluster } from '../cluster/cluster.ts';

/**
 * By the slowest clock too, abandoned uploads expire in this time, and a scrub finds the files
 * without a row.
 */
const EXPIRY_MS = 1.1 * DEFAULT_SCRUB_INTERVAL_MS;
/** Long enough for a flush to be due, which is when chunk files are removed. */
const FLUSH_MS = 2200;
const MAX_ATTEMPTS = 8;

async function checkWithFsck({ cluster }: Session): Promise<void> {
  const { clean, problems, healedChunks } = await fsck(cluster);
  if (!clean)
    throw new Error(
      `fsck: ${problems.map((p) => `${p.kind}: ${p.subject}: ${p.message}`).join('; ')}`,
    );
  // No disk here damages anything, so the file was never there.
  if (healedChunks > 0)
    throw new Error(`an in-sync copy lacked the files of ${healedChunks} chunks`);
}

/** The chunk files that no file needs, or that lie on a server which does not hold their slot. */
async function surplusFiles(
  { api, pods }: SimulatedCluster,
  { cluster }: Session,
): Promise<string[]> {
  const live = new Set<number>();
  await forEachSlot(
    cluster,
    async (at) => {
      for (const [key] of await readRows(cluster, at, ...LIVE_ROW.range)) live.add(idInKey(key));
    },
    ['mds'],
  );
  const { slots } = api.tables.osd as Table;
  const running = [...pods.values()].filter(({ server }) => server);
  return running.flatMap(({ name, volume }) =>
    [...volume.blobs.keys()].flatMap((path) => {
      const chunk = Number.parseInt(path.split('/')[1] as string, 16);
      const holders = holdersOf(slots[slotOfChunk(chunk, slots.length)] as Table['slots'][number]);
      return live.has(chunk) && holders.includes(volume.member) ? [] : `chunk ${chunk} on ${name}`;
    }),
  );
}

/** Fsck is clean, and in time the disks hold no chunk but the live ones. */
export async function checkStorage(cluster: SimulatedCluster, session: Session): Promise<void> {
  for (let attempt = 0; ; attempt++) {
    await checkWithFsck(session);
    const surplus = await surplusFiles(cluster, session);
    if (surplus.length === 0) return;
    if (attempt === MAX_ATTEMPTS) throw new Error(`dead chunks stay: ${surplus.join(', ')}`);
    const waitsLong = attempt % 2 === 1;
    await cluster.skip(waitsLong ? EXPIRY_MS : FLUSH_MS);
    // The leases ran out meanwhile, so the first try of any background work is put off.
    await cluster.scheduler.sleep(waitsLong ? 1500 : 200);
  }
}
