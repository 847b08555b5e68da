import type { constants } from 'node:os';
import { MAX_NAME_BYTES } from '../../../core/limits.ts';
import type { OPCODES } from './protocol.ts';

const HEADER_BYTES = 40;

export type Errno = keyof typeof constants.errno;

export interface Request {
  opcode: number;
  unique: bigint;
  node: bigint;
  /** With `gid`, the owner of the inode that the request makes. For any other, see `userOf`. */
  uid: number;
  gid: number;
  /** The calling thread; 0 if it is outside our PID namespace. */
  pid: number;
  body: Buffer;
  /** The caller has got a signal. */
  interrupted: boolean;
  receivedAtMs: number;
}

/**
 * Makes the reply and records what the kernel then holds. It runs in the same turn as the write to
 * the kernel, so no recall comes between them, and not at all if the caller has been interrupted.
 */
export type Finish = () => Buffer | Buffer[];

export type Handler = (request: Request) => Promise<Finish | undefined> | Finish | undefined;
export type Handlers = Partial<Record<keyof typeof OPCODES, Handler>>;

/** Thrown to answer with exactly this errno. */
export class Refusal {
  readonly errno: Errno;

  constructor(errno: Errno) {
    this.errno = errno;
  }
}

export function parseRequest(message: Buffer, receivedAtMs: number): Request {
  return {
    opcode: message.readUInt32LE(4),
    unique: message.readBigUInt64LE(8),
    node: message.readBigUInt64LE(16),
    uid: message.readUInt32LE(24),
    gid: message.readUInt32LE(28),
    pid: message.readUInt32LE(32),
    body: message.subarray(HEADER_BYTES),
    interrupted: false,
    receivedAtMs,
  };
}

/** Rounded above 2^53, which is far beyond the largest file. */
export const numberAt = (body: Buffer, at: number): number =>
  body.readUInt32LE(at) + body.readUInt32LE(at + 4) * 2 ** 32;

export const stringAt = (body: Buffer, at: number): Buffer =>
  body.subarray(at, body.indexOf(0, at));

export function nameAt(body: Buffer, at: number): Buffer {
  const name = stringAt(body, at);
  if (name.length > MAX_NAME_BYTES) throw new Refusal('ENAMETOOLONG');
  return name;
}

export const NS_PER_SECOND = 1_000_000_000n;
const LATEST_NS = 2n ** 63n - 1n;

/** Clamped to what can be stored, the years 1678 to 2262, as other file systems clamp to theirs. */
export function timeAt(body: Buffer, secondsAt: number, nanosecondsAt: number): bigint {
  const ns =
    body.readBigInt64LE(secondsAt) * NS_PER_SECOND + BigInt(body.readUInt32LE(nanosecondsAt));
  if (ns > LATEST_NS) return LATEST_NS;
  return ns < -LATEST_NS ? -LATEST_NS : ns;
}
