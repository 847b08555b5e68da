import { createHash } from 'node:crypto';
import { z } from 'zod';
import { decode, encode } from '../../core/codec.ts';
import { DirPathError, messageOf } from '../../core/errors.ts';
import { CHUNK_BYTES, MAX_FRAME_BYTES, MAX_PATH_BYTES } from '../../core/limits.ts';
import * as value from '../../core/protocol/values.ts';
import { MAX_XATTR_BYTES } from '../../core/protocol/xattr-operations.ts';

// docs/formats.md describes an archive.

const MAGIC = Buffer.from('dirpath archive\n');
const ARCHIVE_FORMAT = 1;
const WORD_BYTES = 4;
const DIGEST_BYTES = 32;

export const MAX_PIECES = 4096;

const metadata = {
  mode: value.mode,
  uid: z.uint32(),
  gid: z.uint32(),
  atimeNs: z.int64(),
  mtimeNs: z.int64(),
  xattrs: z.array(z.tuple([value.bytes(255), value.bytes(MAX_XATTR_BYTES)])),
  /** Absent if the mode says it all. */
  acl: value.acl.optional(),
};
/**
 * A later piece takes precedence, and what no piece covers is a hole. With `more`, a `data` record
 * follows.
 */
const contents = {
  pieces: z.array(z.tuple([value.offset, value.bytes(CHUNK_BYTES)])).max(MAX_PIECES),
  more: z.boolean(),
};
/** Set if `link` records refer to it: its number in the archive, and how many they are. */
const linked = z.tuple([value.id, value.id]).nullable();
const node = { name: value.name, linked, ...metadata };

const recordSchema = z.discriminatedUnion('kind', [
  z.object({ kind: z.literal('start'), atMs: value.id }),
  /** The records up to its `leave` are its entries. The root comes first, and has no name. */
  z.object({
    kind: z.literal('directory'),
    name: value.name.nullable(),
    limitBytes: value.id.nullable(),
    defaultAcl: value.acl.optional(),
    ...metadata,
  }),
  z.object({ kind: z.literal('leave') }),
  z.object({ kind: z.literal('file'), size: value.offset, ...node, ...contents }),
  z.object({ kind: z.literal('data'), ...contents }),
  z.object({ kind: z.literal('symlink'), target: value.bytes(MAX_PATH_BYTES), ...node }),
  z.object({
    kind: z.literal('special'),
    type: z.enum(value.SPECIAL_TYPES),
    device: z.uint32(),
    ...node,
  }),
  z.object({ kind: z.literal('link'), name: value.name, to: value.id }),
  z.object({ kind: z.literal('end') }),
]);

export type ArchiveRecord = z.infer<typeof recordSchema>;
export type RecordOf<Kind extends ArchiveRecord['kind']> = Extract<ArchiveRecord, { kind: Kind }>;
export type Piece = [offset: number, bytes: Buffer];

export interface Totals {
  /** The time of the state that the archive holds. */
  atMs: number;
  /** Below the root. */
  directories: number;
  /** Names of anything but a directory. */
  files: number;
  /** File data, without holes. */
  bytes: number;
}

export const noTotals = (): Totals => ({ atMs: 0, directories: 0, files: 0, bytes: 0 });

export const damaged = (why: string): DirPathError =>
  new DirPathError('EIO', `the archive is damaged: ${why}`);

function addToTotals(totals: Totals, record: ArchiveRecord): void {
  if (record.kind === 'start') totals.atMs = record.atMs;
  if ('name' in record && record.name)
    totals[record.kind === 'directory' ? 'directories' : 'files']++;
  if ('pieces' in record) for (const [, bytes] of record.pieces) totals.bytes += bytes.length;
}

function word(number: number): Buffer {
  const bytes = Buffer.alloc(WORD_BYTES);
  bytes.writeUInt32BE(number);
  return bytes;
}

/**
 * Each digest covers the one before it, so records can be neither changed, dropped nor reordered.
 */
const chained = (previous: Buffer, body: Buffer): Buffer =>
  createHash('sha256').update(previous).update(word(body.length)).update(body).digest();

export async function* writeArchive(
  records: AsyncIterable<ArchiveRecord>,
  totals: Totals,
): AsyncGenerator<Buffer> {
  let digest: Buffer = Buffer.concat([MAGIC, word(ARCHIVE_FORMAT)]);
  yield digest;
  for await (const record of records) {
    const body = encode(record);
    digest = chained(digest, body);
    addToTotals(totals, record);
    yield Buffer.concat([word(body.length), body, digest]);
  }
}

/** Takes exact numbers of bytes from a stream, or fewer at its end. */
function taker(source: AsyncIterator<Buffer>): (length: number) => Promise<Buffer> {
  let rest: Buffer = Buffer.alloc(0);
  return async (length) => {
    const pieces = [rest];
    for (let have = rest.length; have < length; ) {
      const { done, value: bytes } = await source.next();
      if (done) break;
      pieces.push(bytes);
      have += bytes.length;
    }
    const all = pieces.length === 1 ? rest : Buffer.concat(pieces);
    rest = all.subarray(length);
    return all.subarray(0, length);
  };
}

function checkPreamble(preamble: Buffer): void {
  if (preamble.length === 0) throw new DirPathError('EINVAL', 'the archive is empty');
  const start = preamble.subarray(0, MAGIC.length);
  if (!start.equals(MAGIC.subarray(0, start.length)))
    throw new DirPathError(
      'EINVAL',
      'this is not a DirPath archive; if it is compressed, pipe it through its decompressor',
    );
  const format =
    preamble.length === MAGIC.length + WORD_BYTES
      ? preamble.readUInt32BE(MAGIC.length)
      : ARCHIVE_FORMAT;
  if (format !== ARCHIVE_FORMAT)
    throw new DirPathError(
      'EINVAL',
      `the archive has format ${format}, and this release reads format ${ARCHIVE_FORMAT}`,
    );
}

function parseRecord(body: Buffer, at: number): ArchiveRecord {
  try {
    return recordSchema.parse(decode(body));
  } catch (error) {
    const why = error instanceof z.ZodError ? error.issues[0]?.message : messageOf(error);
    throw damaged(`the record at byte ${at} is malformed: ${why}`);
  }
}

/**
 * Gives a record only once it has passed its checksum, and ends without an error only if the
 * archive is whole.
 */
export async function* readArchive(
  source: AsyncIterable<Buffer>,
  totals: Totals,
): AsyncGenerator<ArchiveRecord> {
  const stream = source[Symbol.asyncIterator]();
  const take = taker(stream);
  try {
    let digest = await take(MAGIC.length + WORD_BYTES);
    checkPreamble(digest);
    let offset = digest.length;
    const need = async (length: number): Promise<Buffer> => {
      const bytes = await take(length);
      offset += bytes.length;
      if (bytes.length < length)
        throw new DirPathError('EIO', `the archive is truncated: it ends after ${offset} bytes`);
      return bytes;
    };
    for (;;) {
      const at = offset;
      const length = (await need(WORD_BYTES)).readUInt32BE();
      if (length > MAX_FRAME_BYTES)
        throw damaged(`the record at byte ${at} has an impossible length`);
      const body = await need(length);
      digest = chained(digest, body);
      if (!digest.equals(await need(DIGEST_BYTES)))
        throw damaged(`the record at byte ${at} fails its checksum`);
      const record = parseRecord(body, at);
      if (record.kind === 'end' && (await take(1)).length > 0)
        throw damaged(`it goes on after its end at byte ${offset}`);
      addToTotals(totals, record);
      yield record;
      if (record.kind === 'end') return;
    }
  } finally {
    await stream.return?.();
  }
}

export async function verifyArchive(source: AsyncIterable<Buffer>, totals: Totals): Promise<void> {
  for await (const _ of readArchive(source, totals)) {
    // Reading a record is what checks it.
  }
}
