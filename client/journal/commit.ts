import { crc32 } from 'node:zlib';
import { forEachParallel } from '../../core/concurrency.ts';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import { allocateUploads, commitJournal } from '../../core/protocol/journal-operations.ts';
import type { Upload } from '../../core/protocol/osd-operations.ts';
import type { Granted } from '../../core/protocol/values.ts';
import type { Cluster } from '../cluster/cluster.ts';
import type { Contents, SealedBatch } from './batch.ts';
import { uploadAll } from './uploads.ts';

// A journal's calls go to the router, past the client's queue. That may be full of calls which wait
// for this very batch.

const PARALLEL_SLOTS = 8;

async function upload(cluster: Cluster, session: string, batch: SealedBatch): Promise<void> {
  const { router } = cluster;
  const bySlot = new Map<number, Contents[]>();
  for (const contents of batch.contents.filter(({ journaled }) => !journaled.data)) {
    const slot = homeSlotOf(contents.file.id);
    const others = bySlot.get(slot);
    if (others) others.push(contents);
    else bySlot.set(slot, [contents]);
  }
  const uploads: Upload[] = [];
  await forEachParallel(bySlot, PARALLEL_SLOTS, async ([slot, all]) => {
    const chunks = await router.call(allocateUploads, { slot, session, count: all.length });
    for (const [index, { journaled, data, appendedAt }] of all.entries()) {
      const chunk = chunks[index] as Granted;
      uploads.push({ chunk, data, crc32: crc32(data) });
      journaled.chunk = { id: chunk.id, length: data.length, appendedAt };
    }
  });
  await uploadAll(router, cluster.table('osd'), uploads);
}

async function commit({ router }: Cluster, session: string, batch: SealedBatch): Promise<void> {
  const args = { session, ...batch.changes };
  const { shards, files, directories } = args;
  // The shard with the most changes comes first, and its slot then stores them only once.
  const slot = shards[0]?.slot ?? (files[0] && homeSlotOf(files[0].id));
  if (directories.length > 0 || shards.some(({ fate }) => fate !== 'kept'))
    await router.call(commitJournal.index, args);
  else if (slot !== undefined) await router.call(commitJournal.mds, { ...args, slot });
}

/** Uploads the batch's chunks at once. Nothing refers to them until the result is called. */
export function prepareCommit(
  cluster: Cluster,
  session: string,
  batch: SealedBatch,
): () => Promise<void> {
  const uploaded = upload(cluster, session, batch);
  uploaded.catch(() => {});
  // A long outage can outlast the uploads.
  return () =>
    cluster.restarting(
      async (attempt) => {
        await (attempt === 0 ? uploaded : upload(cluster, session, batch));
        await commit(cluster, session, batch);
      },
      ['EKEYEXPIRED'],
    );
}
