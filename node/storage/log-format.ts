import { crc32 } from 'node:zlib';
import { DirPathError } from '../../core/errors.ts';

// A log file is a run of batches. A batch has a header of four big-endian 32-bit words (generation;
// length, with the top bit set on a generation's last batch; CRC of the body; CRC of the three
// words before, seeded per member), then a body of length-prefixed records. Files are reused, so
// bytes of an older generation follow the last batch.

const HEADER_BYTES = 16;
const SEALED = 2 ** 31;

export interface LogGeneration {
  records: Buffer[];
  /** It was written to its end, and the next one may have begun. */
  sealed: boolean;
}

export function encodeBatch(
  seed: number,
  generation: number,
  { records, sealed }: LogGeneration,
): Buffer {
  const length = records.reduce((sum, record) => sum + 4 + record.length, 0);
  const batch = Buffer.allocUnsafe(HEADER_BYTES + length);
  let at = HEADER_BYTES;
  for (const record of records) {
    at = batch.writeUInt32BE(record.length, at);
    at += record.copy(batch, at);
  }
  batch.writeUInt32BE(generation, 0);
  batch.writeUInt32BE(length + (sealed ? SEALED : 0), 4);
  batch.writeUInt32BE(crc32(batch.subarray(HEADER_BYTES)), 8);
  batch.writeUInt32BE(crc32(batch.subarray(0, 12), seed), 12);
  return batch;
}

function isHeader(file: Buffer, at: number, seed: number, generation: number): boolean {
  return (
    at + HEADER_BYTES <= file.length &&
    file.readUInt32BE(at) === generation &&
    file.readUInt32BE(at + 12) === crc32(file.subarray(at, at + 12), seed)
  );
}

export function logDamaged(what: string): DirPathError {
  return new DirPathError(
    'EIO',
    `the log is damaged (${what}); empty the data directory to rejoin as a new member`,
  );
}

/**
 * Only the last batch can be torn, and it was never acknowledged. A bad batch before a later one is
 * damage.
 */
export function decodeGeneration(file: Buffer, seed: number, generation: number): LogGeneration {
  const records: Buffer[] = [];
  let at = 0;
  while (isHeader(file, at, seed, generation)) {
    const word = file.readUInt32BE(at + 4);
    const end = at + HEADER_BYTES + (word % SEALED);
    if (
      end > file.length ||
      crc32(file.subarray(at + HEADER_BYTES, end)) !== file.readUInt32BE(at + 8)
    )
      break;
    for (at += HEADER_BYTES; at < end; ) {
      const next = at + 4 <= end ? at + 4 + file.readUInt32BE(at) : Number.POSITIVE_INFINITY;
      if (next > end) throw logDamaged(`a record at byte ${at} overruns its batch`);
      records.push(file.subarray(at + 4, next));
      at = next;
    }
    if (word >= SEALED) return { records, sealed: true };
  }
  const mark = Buffer.allocUnsafe(4);
  mark.writeUInt32BE(generation);
  for (
    let later = file.indexOf(mark, at + 1);
    later !== -1;
    later = file.indexOf(mark, later + 1)
  ) {
    if (isHeader(file, later, seed, generation)) throw logDamaged(`bad batch at byte ${at}`);
  }
  return { records, sealed: false };
}
