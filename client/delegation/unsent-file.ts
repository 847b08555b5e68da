import {
  changeOwnership,
  type OwnershipChange,
  SUPERUSER,
  type TimeChange,
} from '../../core/filesystem/permissions.ts';
import { INLINE_BYTES } from '../../core/limits.ts';
import type { Creation } from '../../core/protocol/delegation-operations.ts';
import type { File } from '../../core/protocol/mds-operations.ts';

/**
 * A file that only this client knows of so far. It changes as it would on a server, and is then
 * sent as it stands.
 */
export class UnsentFile {
  readonly creation: Creation;
  readonly #grant: Buffer;
  readonly #directory: number;

  constructor(creation: Creation, grant: Buffer, directory: number) {
    this.creation = creation;
    this.#grant = grant;
    this.#directory = directory;
  }

  describe(): File {
    const { id, uid, gid, mode, atimeNs, mtimeNs, ctimeNs, version, data } = this.creation;
    const size = data.length;
    return {
      id,
      grant: this.#grant,
      directory: this.#directory,
      attributes: {
        type: 'file',
        id,
        mode,
        uid,
        gid,
        nlink: 1,
        size,
        allocatedBytes: size,
        device: 0,
        atimeNs,
        mtimeNs,
        ctimeNs,
      },
      version,
      hasXattrs: false,
      target: null,
    };
  }

  /** False if the bytes would not all be inline. A null offset appends. */
  write(offset: number | null, data: Buffer, nowNs: bigint): boolean {
    const { creation } = this;
    const start = offset ?? creation.data.length;
    if (start + data.length > INLINE_BYTES) return false;
    creation.data = Buffer.concat(
      [creation.data],
      Math.max(creation.data.length, start + data.length),
    );
    data.copy(creation.data, start);
    creation.version++;
    creation.mtimeNs = creation.ctimeNs = nowNs;
    return true;
  }

  setAttributes(
    change: OwnershipChange & { atimeNs?: TimeChange; mtimeNs?: TimeChange },
    nowNs: bigint,
  ): void {
    const { creation } = this;
    Object.assign(creation, changeOwnership(SUPERUSER, creation, change, 'file'));
    for (const time of ['atimeNs', 'mtimeNs'] as const)
      creation[time] = change[time] === 'now' ? nowNs : (change[time] ?? creation[time]);
    creation.ctimeNs = nowNs;
  }
}
