import { invariant } from '../../core/errors.ts';
import {
  type AclChange,
  changeAcl,
  changeOwnership,
  kindOf,
  type Ownership,
  type OwnershipChange,
  SUPERUSER,
  type TimeChange,
} from '../../core/filesystem/permissions.ts';
import { CHUNK_BYTES, INLINE_BYTES } from '../../core/limits.ts';
import type { JournaledFile } from '../../core/protocol/journal-operations.ts';
import type { File } from '../../core/protocol/mds-operations.ts';
import type { Granted, Times } from '../../core/protocol/values.ts';
import type { Xattr } from '../../core/protocol/xattr-operations.ts';

export interface NewFile extends Ownership {
  type: JournaledFile['type'];
  device: number;
  /** A symbolic link's target, and otherwise empty. */
  data: Buffer;
}

export interface TimeChanges {
  atimeNs?: TimeChange;
  mtimeNs?: TimeChange;
}

export interface LocalWrite {
  /** Null appends. */
  offset: number | null;
  data: Buffer;
}

export function changeTimes(times: Times, changes: TimeChanges, nowNs: bigint): void {
  for (const time of ['atimeNs', 'mtimeNs'] as const)
    times[time] = changes[time] === 'now' ? nowNs : (changes[time] ?? times[time]);
  times.ctimeNs = nowNs;
}

/** A file that this journal made. Nobody else can know of it, so this is the truth about it. */
export class LocalFile {
  readonly id: number;
  readonly grant: Buffer;
  readonly state: Omit<JournaledFile, 'id' | 'data' | 'chunk' | 'xattrs' | 'replaces'>;
  nlink = 1;
  xattrs: Xattr[] = [];
  /** The `ctimeNs` that the last batch gave it. Null if none has had it. */
  sealedNs: bigint | null = null;
  /** Its bytes have gone into a batch as a chunk, and the journal can only append to them now. */
  chunked = false;
  /** It has done so. */
  hasAppended = false;
  readonly #directory: number;
  #size: number;
  #data: Buffer | undefined;
  /** What was appended to its chunks since the last batch. */
  #tail: Buffer[] = [];
  #tailBytes = 0;

  constructor({ id, grant }: Granted, directory: number, made: NewFile, nowNs: bigint) {
    const { data, ...fields } = made;
    this.id = id;
    this.grant = grant;
    this.state = { ...fields, version: 1, atimeNs: nowNs, mtimeNs: nowNs, ctimeNs: nowNs };
    this.#directory = directory;
    this.#size = data.length;
    this.#data = data;
  }

  /** All its bytes, until they are stored or a chunk is appended to. The buffer never changes. */
  get data(): Buffer | undefined {
    return this.#data;
  }

  dropData(): void {
    this.#data = undefined;
  }

  describe(): File {
    const { id, grant, nlink } = this;
    const { type, uid, gid, mode, device, version, atimeNs, mtimeNs, ctimeNs } = this.state;
    const size = this.#size;
    return {
      id,
      grant,
      directory: this.#directory,
      attributes: {
        type,
        id,
        mode,
        uid,
        gid,
        nlink,
        size,
        allocatedBytes: size,
        device,
        atimeNs,
        mtimeNs,
        ctimeNs,
      },
      version,
      hasXattrs: this.xattrs.length > 0,
      acl: this.state.acl,
      target: type === 'symlink' ? (this.#data as Buffer) : null,
    };
  }

  /** Undefined if a server must do them: the file would have a hole, or more than one chunk. */
  afterWrites(writes: LocalWrite[]): Buffer | undefined {
    if (!this.#data || this.chunked) return undefined;
    let size = this.#size;
    const starts: number[] = [];
    for (const { offset, data } of writes) {
      const start = offset ?? size;
      const end = start + data.length;
      if (end > CHUNK_BYTES || (start > size && end > INLINE_BYTES)) return undefined;
      starts.push(start);
      size = Math.max(size, end);
    }
    const bytes = Buffer.concat([this.#data], size);
    for (const [index, { data }] of writes.entries()) data.copy(bytes, starts[index]);
    return bytes;
  }

  /** Undefined if a server must do it. */
  afterTruncation(size: number): Buffer | undefined {
    if (!this.#data || this.chunked || size > this.#size) return undefined;
    return Buffer.concat([this.#data], size);
  }

  /** The writes' bytes, if they all go to its end and fit in the chunk of the next batch. */
  asAppend(writes: LocalWrite[]): Buffer | undefined {
    let end = this.#size;
    for (const { offset, data } of writes) {
      if ((offset ?? end) !== end) return undefined;
      end += data.length;
    }
    if (this.#tailBytes + end - this.#size > CHUNK_BYTES) return undefined;
    return Buffer.concat(writes.map(({ data }) => data));
  }

  get hasTail(): boolean {
    return this.#tailBytes > 0;
  }

  /** For the batch that is being sealed. */
  takeTail(): { appendedAt: number; data: Buffer } {
    const data = Buffer.concat(this.#tail);
    this.#tail = [];
    this.#tailBytes = 0;
    return { appendedAt: this.#size - data.length, data };
  }

  append(data: Buffer, nowNs: bigint): void {
    invariant(this.chunked, 'only a file with chunks has a tail');
    this.hasAppended = true;
    this.#data = undefined;
    this.#tail.push(data);
    this.#tailBytes += data.length;
    this.#written(this.#size + data.length, nowNs);
  }

  setData(data: Buffer, nowNs: bigint): void {
    this.#data = data;
    this.#written(data.length, nowNs);
  }

  setAttributes(change: OwnershipChange & TimeChanges, nowNs: bigint): void {
    Object.assign(this.state, changeOwnership(SUPERUSER, this.state, change, 'file'));
    changeTimes(this.state, change, nowNs);
  }

  setAcl(change: AclChange, nowNs: bigint): void {
    const kind = kindOf(this.state.type);
    Object.assign(this.state, changeAcl(SUPERUSER, this.state, change, kind), { ctimeNs: nowNs });
  }

  #written(size: number, nowNs: bigint): void {
    this.#size = size;
    this.state.version++;
    changeTimes(this.state, { mtimeNs: 'now' }, nowNs);
  }
}
