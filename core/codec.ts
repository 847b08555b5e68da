import { type Options, Packr } from 'msgpackr';
import { DirPathError, messageOf } from './errors.ts';

const MAX_DEPTH = 16;
/** One byte of input can become an object of some fifty bytes, so their number is limited too. */
const MAX_VALUES = 1_000_000;

const packr = new Packr({
  useRecords: false,
  encodeUndefinedAsNil: true,
  skipValues: [undefined],
} as Options);

export function encode(value: unknown): Buffer {
  return packr.pack(value);
}

/** Deep and wide enough for the calls that carry a chunk. */
const SEARCH = { depth: 3, width: 8 };
const LARGE_BYTES = 2 ** 16;

/** Bytes in several buffers. `encodeInPieces` sends them as one run, without joining them first. */
export class Gathered {
  readonly buffers: Buffer[];

  constructor(buffers: Buffer[]) {
    this.buffers = buffers;
  }
}

function bytesInPieces(buffers: Buffer[]): Buffer[] {
  const header = Buffer.of(0xc6, 0, 0, 0, 0);
  header.writeUInt32BE(lengthOf(buffers), 1);
  return [header, ...buffers];
}

export const lengthOf = (parts: { length: number }[]): number =>
  parts.reduce((sum, { length }) => sum + length, 0);

function hasLargeBytes(value: unknown, depth: number): boolean {
  if (typeof value !== 'object' || value === null) return false;
  if (value instanceof Gathered) return true;
  if (value instanceof Uint8Array) return value.length >= LARGE_BYTES;
  if (depth === 0) return false;
  const parts = Array.isArray(value)
    ? value
    : value.constructor === Object
      ? Object.values(value)
      : [];
  if (parts.length <= SEARCH.width)
    for (const part of parts) if (hasLargeBytes(part, depth - 1)) return true;
  return false;
}

/**
 * Joined, they are an encoding of the value. A large run of bytes is a piece of its own, and is not
 * copied.
 */
export function encodeInPieces(value: unknown, depth = SEARCH.depth): Buffer[] {
  if (!hasLargeBytes(value, depth)) return [encode(value)];
  if (value instanceof Gathered) return bytesInPieces(value.buffers);
  if (value instanceof Uint8Array)
    return bytesInPieces([Buffer.from(value.buffer, value.byteOffset, value.length)]);
  const inner = (part: unknown): Buffer[] => encodeInPieces(part, depth - 1);
  if (Array.isArray(value))
    return [Buffer.of(0x90 | value.length), ...Array.from(value, inner).flat()];
  const fields = Object.entries(value as object).filter(([, part]) => part !== undefined);
  return [Buffer.of(0x80 | fields.length), ...fields.flat().flatMap(inner)];
}

/** For bytes that DirPath wrote itself and whose checksum has held. */
export function decodeTrusted<T>(bytes: Buffer): T {
  return packr.unpack(bytes) as T;
}

/** Any bytes give plain data or `EPROTO`, in memory bounded by their length. */
export function decode(bytes: Buffer): unknown {
  try {
    if (skipValue(bytes, 0, 0, { values: 0 }) !== bytes.length)
      throw new Error('its length is wrong');
    return packr.unpack(bytes);
  } catch (error) {
    throw new DirPathError('EPROTO', `malformed message: ${messageOf(error)}`);
  }
}

/**
 * msgpackr allocates whatever a length claims and runs extension types, so the shape is checked
 * before it reads.
 */
function skipValue(bytes: Buffer, start: number, depth: number, seen: { values: number }): number {
  if (++seen.values > MAX_VALUES) throw new Error('it has too many values');
  const type = bytes[start];
  if (type === undefined) throw new Error('it ends early');
  let at = start + 1;
  if (type < 0x80 || type >= 0xe0 || type === 0xc0 || type === 0xc2 || type === 0xc3) return at;
  if (type >= 0xa0 && type < 0xc0) return at + (type & 0x1f);
  if (type === 0xca || type === 0xcb) return at + (type === 0xca ? 4 : 8);
  if (type >= 0xcc && type <= 0xd3) return at + (1 << (type & 3));
  if ((type >= 0xc4 && type <= 0xc6) || (type >= 0xd9 && type <= 0xdb)) {
    const width = 1 << (type - (type <= 0xc6 ? 0xc4 : 0xd9));
    return at + width + bytes.readUIntBE(at, width);
  }
  let children: number;
  if (type < 0xa0) {
    children = (type & 0x0f) * (type < 0x90 ? 2 : 1);
  } else if (type >= 0xdc) {
    const width = type & 1 ? 4 : 2;
    children = bytes.readUIntBE(at, width) * (type >= 0xde ? 2 : 1);
    at += width;
  } else {
    throw new Error('it uses an extension type');
  }
  if (depth === MAX_DEPTH) throw new Error('it is nested too deeply');
  for (; children > 0; children--) at = skipValue(bytes, at, depth + 1, seen);
  return at;
}
