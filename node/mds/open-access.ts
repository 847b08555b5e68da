import { DirPathError } from '../../core/errors.ts';
import { modeAfterWrite } from '../../core/filesystem/permissions.ts';
import { exclusiveTopic } from '../../core/protocol/lease.ts';
import type { Granted } from '../../core/protocol/values.ts';
import { allocatedBytes, charge, putFile } from '../namespace/records.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { FILE_ROW } from '../schema/rows.ts';
import type { FileRecord } from '../schema/values.ts';
import type { Call } from '../service/service.ts';
import { readFile } from '../transactions/reservations.ts';
import { checkLocked } from './locks.ts';
import type { MdsParts } from './parts.ts';

export const writerTopic = (file: number): string => exclusiveTopic(FILE_ROW.key(file));

/** The steps that all calls on an open file's bytes share. */
export interface OpenAccess {
  withFile<T>(
    call: Call,
    granted: Granted,
    access: number,
    work: (batch: WriteBatch, file: FileRecord) => T,
  ): Promise<T>;
  /** Stores the record of a file that was written. It is the last step, since it admits the bytes. */
  markWritten(
    call: Call,
    batch: WriteBatch,
    granted: Granted,
    file: FileRecord,
    lockedBy: string | undefined,
  ): void;
}

export function openAccess({ grants, participant, quotas }: MdsParts): OpenAccess {
  return {
    withFile: (call, granted, access, work) =>
      participant.run(call, (batch) => {
        if (!(grants.file(call.claims, granted).access & access)) throw new DirPathError('EBADF');
        const file = readFile(batch, granted.id);
        if (!file) throw new DirPathError('ESTALE');
        return work(batch, file);
      }),

    markWritten(call, batch, granted, file, lockedBy) {
      checkLocked(batch, granted.id, lockedBy);
      const addedBytes = allocatedBytes(file) - file.chargedBytes;
      charge(batch, file, allocatedBytes(file));
      const mode = modeAfterWrite(grants.file(call.claims, granted).caller, file);
      // The clock has milliseconds, and whoever compares times must still see each write.
      const mtimeNs =
        file.mtimeNs / 1_000_000n === batch.nowNs / 1_000_000n ? file.mtimeNs + 1n : batch.nowNs;
      putFile(batch, granted.id, {
        ...file,
        mode,
        version: file.version + 1,
        mtimeNs,
        ctimeNs: mtimeNs,
      });
      batch.changesPermissions = mode !== file.mode;
      batch.touch(writerTopic(granted.id));
      quotas.admit(batch, file.volume, addedBytes);
    },
  };
}
