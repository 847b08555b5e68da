import { lengthOf } from '../../core/codec.ts';
import { NO_VOLUME } from '../../core/protocol/volume-operations.ts';
import { type FsckSource, pagesOf, readRow } from '../inspection/source.ts';
import { endOf } from '../mds/chunks/extents.ts';
import { allocatedBytes } from '../namespace/records.ts';
import type { Effect } from '../schema/keys.ts';
import { idKey, prefixRange } from '../schema/keys.ts';
import { DEAD_ROW, EXTENT_ROW, FILE_ROW, KEPT_ROW, LIVE_ROW } from '../schema/rows.ts';
import type { FileRecord, LiveChunk } from '../schema/values.ts';
import type { FileEvidence } from './evidence.ts';
import type { Finding } from './findings.ts';
import { type Paths, readDirectory } from './paths.ts';
import { homeOf, type Repairer } from './repairer.ts';

/**
 * Whatever changes a file's names or contents also changes its record. Once that is gone, its
 * extents go in order.
 */
export async function fileAnchors(source: FsckSource, id: number): Promise<Effect[]> {
  const stored = await readRow(source, homeOf(id), FILE_ROW.key(id));
  const record: Effect = [FILE_ROW.key(id), stored];
  if (stored) return [record];
  const { value: page } = await pagesOf(
    source,
    homeOf(id),
    ...prefixRange(EXTENT_ROW.tag + idKey(id)),
  ).next();
  return [record, ...page.rows.slice(0, 1)];
}

export function salvagedRecord({ owner, nowNs }: Repairer): FileRecord {
  const times = { atimeNs: nowNs, mtimeNs: nowNs, ctimeNs: nowNs };
  const contents = { size: 0, version: 1, inlineBytes: 0, chunked: false, extentBytes: 0 };
  const rest = { device: 0, hasXattrs: false, volume: NO_VOLUME, chargedBytes: 0 };
  return {
    type: 'file',
    mode: 0o600,
    uid: owner.uid,
    gid: owner.gid,
    nlink: 1,
    ...times,
    ...contents,
    ...rest,
  };
}

/** The record as the file's contents would have it. */
function fitted(record: FileRecord, { inlineBytes, extents, hasXattrs }: FileEvidence): FileRecord {
  const size = extents.reduce(
    (end, extent) => Math.max(end, endOf(extent)),
    Math.max(record.size, inlineBytes),
  );
  const extentBytes = lengthOf(extents);
  return charged({
    ...record,
    size,
    inlineBytes,
    extentBytes,
    hasXattrs,
    chunked: record.chunked || extents.length > 0,
  });
}

/**
 * A file without links may count for nothing. The volume's counter is set right in the next pass.
 */
export function charged(record: FileRecord): FileRecord {
  const isFree = record.volume === NO_VOLUME || (record.nlink === 0 && record.chargedBytes === 0);
  return { ...record, chargedBytes: isFree ? 0 : allocatedBytes(record) };
}

/** The rows that would make the chunks' records agree with the extents. */
function chunkCorrections(id: number, { extents, chunks }: FileEvidence): Effect[] {
  const used = new Map<number, LiveChunk>();
  for (const { chunk, chunkOffset, length } of extents) {
    const { size = 0, liveBytes = 0 } = used.get(chunk) ?? {};
    used.set(chunk, {
      file: id,
      size: chunks.get(chunk)?.size ?? Math.max(size, chunkOffset + length),
      liveBytes: liveBytes + length,
    });
  }
  const effects: Effect[] = [];
  for (const [chunk, live] of used) {
    if (chunks.get(chunk)?.liveBytes !== live.liveBytes)
      effects.push(
        LIVE_ROW.row(chunk, live),
        [KEPT_ROW.key(chunk), null],
        [DEAD_ROW.key(chunk), null],
      );
  }
  // It is not buried: without a record it is an orphan, and is kept as one.
  for (const chunk of chunks.keys())
    if (!used.has(chunk)) effects.push([LIVE_ROW.key(chunk), null]);
  return effects;
}

export async function judgeFile(
  id: number,
  file: FileEvidence,
  anchors: Effect[],
  paths: Paths,
): Promise<Finding[]> {
  const { record, names } = file;
  const subject = `file ${id}`;
  const path = names[0] ? await paths.of(names[0].directory, names[0].name) : null;
  const store = (repairer: Repairer, next: FileRecord, effects: Effect[] = []): Promise<boolean> =>
    repairer.repairRows(homeOf(id), {
      expected: anchors,
      effects: [
        [
          FILE_ROW.key(id),
          FILE_ROW.encode({ ...charged(next), version: next.version + 1, ctimeNs: repairer.nowNs }),
        ],
        ...effects,
      ],
    });
  const findings: Finding[] = [];

  if (!record) {
    if (
      !file.trashed &&
      (file.inlineBytes > 0 || file.extents.length > 0 || file.chunks.size > 0 || file.hasXattrs)
    ) {
      const type = names[0]?.entry.type ?? 'file';
      const repair = async (repairer: Repairer): Promise<boolean> => {
        const { volume = NO_VOLUME } =
          (names[0] && (await readDirectory(repairer.source, names[0].directory))) ?? {};
        return store(
          repairer,
          fitted(
            { ...salvagedRecord(repairer), type, volume, nlink: Math.max(1, names.length) },
            file,
          ),
        );
      };
      const message = 'its owner, mode and times are lost, but it has contents';
      return [{ kind: 'missing-attributes', subject, path, message, repair }];
    }
    for (const name of names) {
      findings.push({
        kind: 'dangling-entry',
        subject,
        path: await paths.of(name.directory, name.name),
        message: 'the file is lost, and only this name is left',
        repair: (repairer) => repairer.removeName(name),
      });
    }
    return findings;
  }

  for (const { directory, name, entry } of names.filter(
    ({ entry }) => entry.type !== record.type,
  )) {
    findings.push({
      kind: 'dangling-entry',
      subject,
      path: await paths.of(directory, name),
      message: `the entry is for a ${entry.type}, but names a ${record.type}`,
      repair: (repairer) => repairer.changeName(directory, name, entry, { type: record.type, id }),
    });
  }

  const corrections = chunkCorrections(id, file);
  if (
    corrections.length > 0 ||
    !FILE_ROW.encode(fitted(record, file)).equals(FILE_ROW.encode(record))
  ) {
    const lacksData = file.inlineBytes < record.inlineBytes || corrections.length > 0;
    findings.push({
      kind: 'wrong-layout',
      subject,
      path,
      message: `its size, inline data, extents and chunks disagree${lacksData ? '; some of its data may be lost' : ''}`,
      repair: (repairer) => store(repairer, fitted(record, file), corrections),
    });
  }

  if (names.length === 0 && (record.nlink > 0 || file.forgotten)) {
    findings.push({
      kind: 'orphan-file',
      subject,
      path,
      message: `it has ${record.size} bytes and no name; a repair makes it /lost+found/file-${id}`,
      async repair(repairer) {
        const directory = await repairer.lostAndFound();
        // The count comes first. A count that is too high wastes space, and one that is too low
        // loses a file.
        if (directory === undefined || !(await store(repairer, { ...record, nlink: 1 })))
          return false;
        return repairer.addName({
          directory,
          name: Buffer.from(`file-${id}`),
          entry: { type: record.type, id },
        });
      },
    });
  } else if (record.nlink !== names.length) {
    findings.push({
      kind: 'wrong-link-count',
      subject,
      path,
      message: `its link count is ${record.nlink}, and should be ${names.length}`,
      repair: (repairer) => store(repairer, { ...record, nlink: names.length }),
    });
  }
  return findings;
}
