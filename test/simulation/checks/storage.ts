import { holdersOf, type Table } from '../../../core/cluster/table.ts';
import { slotOfChunk } from '../../../core/filesystem/placement.ts';
import { fsck } from '../../../node/fsck/fsck.ts';
import { forEachSlot, readRows, type SlotName } from '../../../node/inspection/source.ts';
import { totalOf } from '../../../node/osd/compaction-choice.ts';
import { idInKey } from '../../../node/schema/keys.ts';
import { ALIAS_ROW, LIVE_ROW } from '../../../node/schema/rows.ts';
import { DEFAULT_SCRUB_INTERVAL_MS, type Server } from '../../../node/server/server.ts';
import type { Session, SimulatedCluster } from '../cluster/cluster.ts';
import type { Pod } from '../cluster/pod.ts';

/**
 * By the slowest clock too, abandoned uploads expire in this time, and a scrub finds the chunks
 * without a row.
 */
const EXPIRY_MS = 1.1 * DEFAULT_SCRUB_INTERVAL_MS;
/** Long enough for a flush to be due, which is when chunk files are removed. */
const FLUSH_MS = 2200;
const MAX_ATTEMPTS = 8;
const MAX_BYTES_PER_LIVE_BYTE = 1.25;

async function checkWithFsck({ cluster }: Session): Promise<void> {
  const { clean, problems, healedChunks } = await fsck(cluster);
  if (!clean)
    throw new Error(
      `fsck: ${problems.map((p) => `${p.kind}: ${p.subject}: ${p.message}`).join('; ')}`,
    );
  // No disk here damages anything, so the bytes were never there.
  if (healedChunks > 0)
    throw new Error(`an in-sync copy lacked the bytes of ${healedChunks} chunks`);
}

/** Those in files of their own, and those in segments. */
function chunksOn({ volume, server }: Pod, slotCount: number): number[] {
  const inFiles = [...volume.blobs.keys()].map((path) =>
    Number.parseInt(path.split('/')[1] as string, 16),
  );
  const { places } = (server as Server).replica.host.store.segments;
  const placed = Array.from({ length: slotCount }, (_, slot) => places.inSlot(slot)).flat();
  const counted = totalOf((server as Server).replica.host.store.segments.usage()).liveBytes;
  if (counted !== placed.reduce((sum, { length }) => sum + length, 0))
    throw new Error(`${volume.member} has lost count of the live bytes in its segments`);
  return [...inFiles, ...placed.map(({ chunk }) => chunk)];
}

function wasteOn({ name, volume, server }: Pod): string[] {
  const { liveBytes } = totalOf((server as Server).replica.host.store.segments.usage());
  const bytes = [...volume.segments.values()].reduce((sum, { length }) => sum + length, 0);
  return bytes > MAX_BYTES_PER_LIVE_BYTE * liveBytes
    ? [`${bytes - liveBytes} bytes on ${name}`]
    : [];
}

/**
 * The chunks that no file needs or that lie on a server which does not hold their slot, and the
 * dead bytes that compaction owes.
 */
async function findSurplus(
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
  const addOriginals = async (at: SlotName): Promise<void> => {
    for (const [key, row] of await readRows(cluster, at, ...ALIAS_ROW.range))
      if (live.has(idInKey(key))) live.add(ALIAS_ROW.decode(row).original);
  };
  await forEachSlot(cluster, addOriginals, ['osd']);
  const { slots } = api.tables.osd as Table;
  const running = [...pods.values()].filter(({ server }) => server);
  const deadOn = (pod: Pod): string[] =>
    chunksOn(pod, slots.length).flatMap((chunk) => {
      const holders = holdersOf(slots[slotOfChunk(chunk, slots.length)] as Table['slots'][number]);
      const isNeeded = live.has(chunk) && holders.includes(pod.volume.member);
      return isNeeded ? [] : `chunk ${chunk} on ${pod.name}`;
    });
  return [...running.flatMap(deadOn), ...running.flatMap(wasteOn)];
}

/** Fsck is clean, and in time the disks hold no chunk but the live ones. */
export async function checkStorage(cluster: SimulatedCluster, session: Session): Promise<void> {
  for (let attempt = 0; ; attempt++) {
    await checkWithFsck(session);
    const surplus = await findSurplus(cluster, session);
    if (surplus.length === 0) return;
    if (attempt === MAX_ATTEMPTS) throw new Error(`dead chunks stay: ${surplus.join(', ')}`);
    const waitsLong = attempt % 2 === 1;
    await cluster.skip(waitsLong ? EXPIRY_MS : FLUSH_MS);
    // The leases ran out meanwhile, so the first try of any background work is put off.
    await cluster.scheduler.sleep(waitsLong ? 1500 : 200);
  }
}
