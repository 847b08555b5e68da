import { FIRST_IMAGE_CHUNK, MAX_IMAGE_PARTS } from '../../core/protocol/history-operations.ts';
import { type FsckSource, readRow } from '../inspection/source.ts';
import { endOf } from '../mds/chunks/extents.ts';
import { extentRow } from '../schema/key-parts.ts';
import type { Effect } from '../schema/keys.ts';
import {
  ALIAS_ROW,
  BLOB_ROW,
  DEAD_ROW,
  FILE_ROW,
  KEPT_ROW,
  LIVE_ROW,
  SHARER_ROW,
  STAGED_ROW,
  UPLOAD_ROW,
} from '../schema/rows.ts';
import { judgeSharing, osdOf } from './aliases.ts';
import type { ChunkEvidence, FileEvidence } from './evidence.ts';
import { salvagedRecord } from './files.ts';
import type { Finding } from './findings.ts';
import type { Paths } from './paths.ts';
import { homeOf, type Repairer } from './repairer.ts';

/**
 * Its records in the order in which a chunk has them, and last its rows on the OSDs. None of them
 * ever comes back.
 */
export async function chunkAnchors(source: FsckSource, id: number): Promise<Effect[]> {
  const anchors: Effect[] = [];
  const hasHome = homeOf(id).slot < source.table('mds').slots.length;
  for (const key of [UPLOAD_ROW.key(id), LIVE_ROW.key(id), KEPT_ROW.key(id), DEAD_ROW.key(id)])
    anchors.push([key, hasHome ? await readRow(source, homeOf(id), key) : null]);
  for (const key of [BLOB_ROW.key(id), ALIAS_ROW.key(id), SHARER_ROW.key(id, id)])
    anchors.push([key, await readRow(source, osdOf(source, id), key)]);
  return anchors;
}

const absent = (key: string): Effect => [key, null];

/**
 * Files and chunks draw their ids from one counter, so the chunk's own is free for a file that
 * holds just it.
 */
async function adopt(repairer: Repairer, id: number, size: number): Promise<boolean> {
  const directory = await repairer.lostAndFound();
  if (directory === undefined) return false;
  // A staged chunk says where it lies, or it would never be drained.
  const staged = await readRow(repairer.source, homeOf(id), STAGED_ROW.key(id));
  const made = await repairer.repairRows(homeOf(id), {
    expected: [
      UPLOAD_ROW.key(id),
      LIVE_ROW.key(id),
      KEPT_ROW.key(id),
      DEAD_ROW.key(id),
      FILE_ROW.key(id),
    ].map(absent),
    effects: [
      [
        FILE_ROW.key(id),
        FILE_ROW.encode({ ...salvagedRecord(repairer), size, chunked: true, extentBytes: size }),
      ],
      LIVE_ROW.row(id, { file: id, size, liveBytes: size }),
      extentRow(id, { start: 0, length: size, chunk: id, chunkOffset: 0 }),
      ...(staged ? [STAGED_ROW.row(id, { ...STAGED_ROW.decode(staged), file: id, start: 0 })] : []),
    ],
  });
  return (
    made &&
    repairer.addName({ directory, name: Buffer.from(`chunk-${id}`), entry: { type: 'file', id } })
  );
}

async function replaceRows(
  repairer: Repairer,
  file: number,
  before: Effect[],
  after: Effect[],
  lostBytes = 0,
): Promise<boolean> {
  const row = await readRow(repairer.source, homeOf(file), FILE_ROW.key(file));
  if (!row) return false;
  const record = FILE_ROW.decode(row);
  record.extentBytes -= lostBytes;
  return repairer.repairRows(homeOf(file), {
    expected: [[FILE_ROW.key(file), row], ...before],
    effects: [
      [FILE_ROW.key(file), FILE_ROW.encode({ ...record, version: record.version + 1 })],
      ...after,
    ],
  });
}

export async function judgeChunk(
  id: number,
  chunk: ChunkEvidence,
  file: FileEvidence | undefined,
  unreadable: boolean,
  paths: Paths,
): Promise<Finding[]> {
  const { live, inTransit, storedBytes } = chunk;
  const subject = `chunk ${id}`;
  // An alias that is on its way in or out may be so between two pages of a scan.
  const ofSharing = inTransit ? undefined : judgeSharing(id, chunk);
  if (ofSharing) return [ofSharing];
  if (id >= FIRST_IMAGE_CHUNK && unreadable) {
    const number = Math.floor((id - FIRST_IMAGE_CHUNK) / MAX_IMAGE_PARTS);
    const message = `a part of checkpoint ${number} fails its checksum on every copy; take another, and delete that one`;
    return [{ kind: 'unreadable-chunk', subject, path: null, message }];
  }
  if (!live) {
    if (inTransit || storedBytes === undefined) return [];
    const message = `its ${storedBytes} bytes belong to no file; a repair makes it /lost+found/chunk-${id}`;
    return [
      {
        kind: 'orphan-chunk',
        subject,
        path: null,
        message,
        repair: (repairer) => adopt(repairer, id, storedBytes),
      },
    ];
  }
  if (!file || (file.trashed && !file.record?.nlink) || (storedBytes === live.size && !unreadable))
    return [];
  const { file: owner, liveBytes } = live;
  const path = file.names[0] ? await paths.of(file.names[0].directory, file.names[0].name) : null;
  const extents = file.extents.filter((extent) => extent.chunk === id);
  const first = extents[0];
  const last = extents.at(-1);
  // A chunk that no extent uses is its file's problem.
  if (!first || !last) return [];
  const bytes = `${liveBytes} bytes between offsets ${first.start} and ${endOf(last)}`;
  const rows: Effect[] = [
    LIVE_ROW.row(id, live),
    ...extents.map((extent) => extentRow(owner, extent)),
  ];

  if (
    storedBytes === undefined ||
    extents.some(({ chunkOffset, length }) => chunkOffset + length > storedBytes)
  ) {
    const message = `${bytes} are lost; after a repair they read as zeros`;
    const holes = rows.map(([key]) => absent(key));
    return [
      {
        kind: 'missing-chunk',
        subject,
        path,
        message,
        repair: (m) => replaceRows(m, owner, rows, holes, liveBytes),
      },
    ];
  }
  if (unreadable) {
    // Not repaired: a member that is away may have a good copy, and most of a bad one is still
    // right.
    const message = `${bytes} fail their checksum on every copy; restore the file from a backup, or delete it`;
    return [{ kind: 'unreadable-chunk', subject, path, message }];
  }
  const message = `it has ${storedBytes} bytes, but is on record with ${live.size}`;
  const resized = LIVE_ROW.row(id, { ...live, size: storedBytes });
  return [
    {
      kind: 'wrong-layout',
      subject,
      path,
      message,
      repair: (m) => replaceRows(m, owner, rows, [resized]),
    },
  ];
}
