import { DirPathError } from '../../core/errors.ts';
import { WRITE } from '../../core/filesystem/permissions.ts';
import { MAX_FILE_BYTES } from '../../core/limits.ts';
import { allocateAliases, commitAliases } from '../../core/protocol/ranges/sharing-operations.ts';
import { changeSpace } from '../../core/protocol/ranges/space-operations.ts';
import { allocatedBytes } from '../namespace/records.ts';
import type { FileRecord } from '../schema/values.ts';
import { type Route, route } from '../service/service.ts';
import { takeAliasIds } from './chunks/alias-ids.ts';
import { endOf, type Span } from './chunks/extents.ts';
import { recordUploads } from './chunks/uploads.ts';
import { clearSome, writeShared } from './chunks/writes.ts';
import { openAccess } from './open-access.ts';
import type { MdsParts } from './parts.ts';

/** No more than writing the span would add, found without reading the extents. */
function leastAddedBytes(file: FileRecord, span: Span): number {
  const pastEnd = endOf(span) - Math.max(span.start, file.size);
  return Math.max(pastEnd, span.length - allocatedBytes(file));
}

/** The changes to a file's contents that bring no bytes: holes, and shared chunks. */
export function rangeRoutes(parts: MdsParts): Route[] {
  const { grants, quotas, sessions, host } = parts;
  const { withFile, markWritten } = openAccess(parts);
  return [
    route(changeSpace, (call, { file: granted, offset, length, lockedBy, ...how }) =>
      withFile(call, granted, WRITE, (batch, file) => {
        const span = { start: offset, length };
        if (endOf(span) > MAX_FILE_BYTES) throw new DirPathError('EFBIG');
        const addedBytes = how.needsRoom ? leastAddedBytes(file, span) : 0;
        if (addedBytes > 0) {
          call.primary.checkSpace();
          quotas.checkRoom(file.volume, addedBytes);
        }
        const end = how.clears ? clearSome(batch, granted.id, file, span) : endOf(span);
        if (how.grows) file.size = Math.max(file.size, end);
        markWritten(call, batch, granted, file, lockedBy);
        return end;
      }),
    ),

    route(allocateAliases, (call, { file: granted, session, chunks }) =>
      withFile(call, granted, WRITE, (batch, file) => {
        call.primary.checkSpace();
        quotas.checkRoom(file.volume);
        const osdSlots = host.store.tables.osd?.slots.length;
        if (!osdSlots) throw new DirPathError('EAGAIN', 'the server has no table of the OSDs yet');
        const ids = takeAliasIds(batch, chunks, osdSlots);
        if (!ids) return null;
        sessions.watch(session, call.primary);
        recordUploads(batch, granted.id, ids, session);
        return ids.map((id) => grants.forChunk(call.claims, 'write', id));
      }),
    ),

    route(commitAliases, (call, { file: granted, ranges, chunks, lockedBy }) =>
      withFile(call, granted, WRITE, (batch, file) => {
        call.primary.checkSpace();
        writeShared(batch, granted.id, file, ranges, chunks);
        markWritten(call, batch, granted, file, lockedBy);
        return null;
      }),
    ),
  ];
}
