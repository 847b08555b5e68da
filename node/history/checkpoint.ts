import { createHash } from 'node:crypto';
import { crc32 } from 'node:zlib';
import {
  type Administrator,
  type MetadataSlot,
  metadataSlots,
  type Snapshot,
  withSnapshot,
} from '../../core/admin/snapshot.ts';
import { decodeTrusted, encode } from '../../core/codec.ts';
import { forEachParallel, Limiter } from '../../core/concurrency.ts';
import { DirPathError, hasCode, messageOf } from '../../core/errors.ts';
import { CHUNK_BYTES, KiB } from '../../core/limits.ts';
import * as operations from '../../core/protocol/history-operations.ts';
import type { Row } from '../schema/keys.ts';
import { type ImagePage, readImage } from './image.ts';

const IMAGE_FORMAT = 1;
const PARALLEL_SLOTS = 8;
/** Leaves room for the lengths between the pages. */
const PART_BYTES = CHUNK_BYTES - 64 * KiB;

type Part = [format: number, mdsSlots: number, pages: Buffer[]];
export type StoredPage = MetadataSlot & { rows: Row[] };

async function storeImage(
  cluster: Administrator,
  snapshot: Snapshot,
  stored: (bytes: number) => void,
): Promise<operations.Checkpoint> {
  const { number, atMs } = snapshot;
  const digest = createHash('sha256');
  const inTurn = new Limiter(1, PARALLEL_SLOTS);
  let pages: Buffer[] = [];
  let parts = 0;
  let bytes = 0;
  let waitingBytes = 0;

  const flush = async (): Promise<void> => {
    const data = encode([IMAGE_FORMAT, cluster.table('mds').slots.length, pages] satisfies Part);
    const id = operations.imageChunk(number, parts++);
    pages = [];
    waitingBytes = 0;
    digest.update(data);
    await cluster.call(operations.renewSnapshot, { number, parts });
    await cluster.call(operations.putImagePart, { id, data, crc32: crc32(data) });
    bytes += data.length;
    stored(bytes);
  };
  const add = async (page: Buffer): Promise<void> => {
    if (waitingBytes + page.length > PART_BYTES) await flush();
    pages.push(page);
    waitingBytes += page.length;
  };

  await forEachParallel(metadataSlots(cluster), PARALLEL_SLOTS, async ({ tier, slot }) => {
    for (let from: string | null = ''; from !== null; ) {
      const { rows, next }: ImagePage = await cluster.call(readImage[tier], {
        slot,
        number,
        atMs,
        from,
      });
      if (rows.length > 0)
        await inTurn.run(() => add(encode({ tier, slot, rows } satisfies StoredPage)));
      from = next;
    }
  });
  await flush();
  return { number, atMs, parts, bytes, digest: digest.digest() };
}

/** Stores the metadata of one instant on the OSDs. It counts only once all of it is there. */
export function takeCheckpoint(
  cluster: Administrator,
  purpose: Exclude<operations.SnapshotPurpose, 'backup'>,
  stored: (bytes: number) => void = () => {},
): Promise<operations.Checkpoint> {
  return withSnapshot(cluster, purpose, async (snapshot) => {
    const checkpoint = await storeImage(cluster, snapshot, stored);
    const keep =
      cluster.table('index').retention?.keptCheckpoints ?? operations.DEFAULT_KEPT_CHECKPOINTS;
    await cluster.call(operations.keepCheckpoint, {
      checkpoint,
      highestCounter: snapshot.highestCounter,
      keep,
    });
    return checkpoint;
  });
}

/** Throws at the end if the image is not the one that was stored. */
export async function* readCheckpoint(
  cluster: Administrator,
  { number, parts, digest }: operations.Checkpoint,
): AsyncGenerator<StoredPage> {
  const unusable = (why: string): DirPathError =>
    new DirPathError('EIO', `checkpoint ${number} is unusable: ${why}`);
  const found = createHash('sha256');
  for (let part = 0; part < parts; part++) {
    const data = await cluster
      .call(operations.readImagePart, { id: operations.imageChunk(number, part) })
      .catch((error) => {
        throw hasCode(error, 'ENOENT', 'EIO') ? unusable(messageOf(error)) : error;
      });
    found.update(data);
    const [format, mdsSlots, pages] = decodeTrusted<Part>(data);
    if (format !== IMAGE_FORMAT)
      throw unusable(`it has format ${format}, and this release reads ${IMAGE_FORMAT}`);
    if (mdsSlots !== cluster.table('mds').slots.length)
      throw unusable(`it is of a cluster with ${mdsSlots} MDS slots`);
    for (const page of pages) yield decodeTrusted<StoredPage>(page);
  }
  if (!found.digest().equals(digest)) throw unusable('it fails its checksum');
}
