// The rows as 69d5426 stores them, said a second time and without the product's code. A layout that
// changes in its writer and its reader alike still reads back what it wrote, so only a description
// that stays behind can notice. Clusters hold these bytes: never change one here to pass a test.
import { unpack } from 'msgpackr';
import type { Role } from '../../core/cluster/table.ts';

/** Takes the fields of a key from the left, after its tag. */
export class KeyReader {
  #rest: Buffer;

  constructor(key: string) {
    this.#rest = Buffer.from(key.slice(1), 'latin1');
  }

  /** A negative length leaves that many. Without one, it takes all the rest. */
  bytes(length = this.#rest.length): Buffer {
    const taken = this.#rest.subarray(0, length);
    this.#rest = this.#rest.subarray(length);
    return taken;
  }

  skip(length: number): this {
    this.bytes(length);
    return this;
  }

  text(length?: number): string {
    return this.bytes(length).toString('latin1');
  }

  number(length: number): number {
    return Number.parseInt(this.bytes(length).toString('hex'), 16);
  }

  id(): number {
    return this.number(7);
  }
}

export interface ReleasedRow {
  /** What today's `key` must be given to make this key. */
  id(key: KeyReader): unknown[];
  /** What today's `decode` must make of these bytes. */
  value(bytes: Buffer): unknown;
}

type Fields = Record<string, unknown>;

const TYPES = ['file', 'directory', 'symlink', 'fifo', 'socket', 'characterDevice', 'blockDevice'];
const RESOURCES: Fields = { u: 'upload', o: 'open', l: 'lock', d: 'delegation' };

const tagAlone = (): unknown[] => [];
const oneId = (key: KeyReader): unknown[] => [key.id()];
const twoIds = (key: KeyReader): unknown[] => [key.id(), key.id()];
const oneText = (key: KeyReader): unknown[] => [key.text()];

const raw = (bytes: Buffer): Buffer => bytes;
const plain = (bytes: Buffer): unknown => unpack(bytes);

/** An array of these fields, in this order. */
function list(...names: string[]): (bytes: Buffer) => Fields {
  return (bytes) => Object.fromEntries(unpack(bytes).map((field, at) => [names[at], field]));
}

/** An array that starts with the number of a file's type. */
function typedList(...names: string[]): (bytes: Buffer) => Fields {
  return (bytes) => {
    const { type, ...rest } = list('type', ...names)(bytes);
    return { type: TYPES[type as number], ...rest };
  };
}

function history(bytes: Buffer): Fields {
  const { pins, ...rest } = unpack(bytes);
  const snapshots = pins.map(({ cut, ...pin }) => ({
    ...pin,
    cut: cut && { atMs: cut[0], nextId: cut[1] },
  }));
  return { ...rest, snapshots };
}

const directory = list('id', 'uid', 'gid', 'mode', 'ctimeNs', 'shards', 'volume', 'hasXattrs');

const file = typedList(
  'mode',
  'uid',
  'gid',
  'nlink',
  'size',
  'atimeNs',
  'mtimeNs',
  'ctimeNs',
  'version',
  'inlineBytes',
  'chunked',
  'extentBytes',
  'device',
  'hasXattrs',
  'volume',
  'chargedBytes',
);

const usage: ReleasedRow = { id: tagAlone, value: list('entries', 'bytes') };

const inMetadataSlots: Record<string, ReleasedRow> = {
  '#': usage,
  Q: { id: (key) => [key.text(-7), key.id()], value: list('atMs', 'failure', 'result') },
  n: { id: tagAlone, value: plain },
  a: { id: oneId, value: plain },
  d: { id: oneText, value: plain },
  U: { id: (key) => [key.text(-8), key.skip(1).id()], value: raw },
  H: { id: tagAlone, value: history },
};

/** By tier and tag. */
export const RELEASED_ROWS: Record<Role | 'own', Record<string, ReleasedRow>> = {
  index: {
    ...inMetadataSlots,
    c: { id: (key) => [key.id(), key.bytes()], value: directory },
    o: { id: tagAlone, value: directory },
    p: { id: oneId, value: list('parent', 'name') },
    s: { id: oneId, value: plain },
    q: { id: oneId, value: plain },
    j: { id: oneText, value: plain },
    M: { id: tagAlone, value: list('checkpointMs', 'backupMs') },
  },
  mds: {
    ...inMetadataSlots,
    h: {
      id: (key) => [key.id(), key.number(4)],
      value: list('entries', 'subdirectories', 'atimeNs', 'mtimeNs', 'ctimeNs', 'end'),
    },
    e: { id: (key) => [key.id(), key.skip(4).bytes()], value: typedList('id') },
    f: { id: oneId, value: file },
    i: { id: oneId, value: raw },
    x: { id: twoIds, value: list('length', 'chunk', 'chunkOffset') },
    z: { id: twoIds, value: plain },
    k: { id: twoIds, value: plain },
    v: { id: oneId, value: list('bytes', 'files') },
    u: { id: oneId, value: list('file', 'expiresMs', 'session') },
    c: { id: oneId, value: list('file', 'size', 'liveBytes') },
    G: { id: oneId, value: list('diedMs', 'size') },
    g: { id: oneId, value: plain },
    o: { id: (key) => [key.id(), key.text()], value: plain },
    l: { id: oneId, value: plain },
    y: { id: oneId, value: list('session', 'shard', 'usedAtMs', 'ids') },
    j: { id: (key) => [key.text(16), RESOURCES[key.text(1)], key.id()], value: plain },
    t: { id: oneText, value: list('coordinator', 'token', 'keys', 'atMs', 'stampMs') },
    r: { id: oneText, value: plain },
  },
  osd: {
    '#': usage,
    B: { id: oneId, value: list('size', 'checksums') },
    K: { id: tagAlone, value: plain },
  },
  own: {
    g: { id: tagAlone, value: plain },
    t: { id: oneText, value: plain },
    c: {
      id: (key) => [key.number(2)],
      value: list('sequence', 'chain', 'complete', 'verifiedEpoch', 'tail'),
    },
    k: { id: oneText, value: plain },
    l: { id: tagAlone, value: plain },
  },
};
