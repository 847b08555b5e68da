import { DirPathError } from '../../core/errors.ts';
import {
  type Caller,
  changeAcl,
  changeOwnership,
  checkAccess,
  checkSetTimes,
  kindOf,
  READ,
  type TimeChange,
  WRITE,
} from '../../core/filesystem/permissions.ts';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import * as operations from '../../core/protocol/mds-operations.ts';
import type { GrantedFile, Times } from '../../core/protocol/values.ts';
import { getXattrs, setAcl, setXattr } from '../../core/protocol/xattr-operations.ts';
import type { Claims } from '../../core/security/keys.ts';
import {
  attributesOf,
  getInline,
  isWhollyInline,
  putFile,
  putHeader,
} from '../namespace/records.ts';
import { changeXattr, readXattrs } from '../namespace/xattrs.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { FILE_ROW } from '../schema/rows.ts';
import type { Entry, FileRecord } from '../schema/values.ts';
import type { Grants } from '../service/grants.ts';
import { type Route, route } from '../service/service.ts';
import { readFile } from '../transactions/reservations.ts';
import { withSettled } from './listing.ts';
import type { MdsParts } from './parts.ts';

export interface Opener {
  grants: Grants;
  claims: Claims;
  caller: Caller;
  access: number;
  withData?: boolean | undefined;
}

type Whereabouts = Omit<GrantedFile, 'grant'>;

/**
 * Describes a file to a caller whose access has been checked. Only a regular file's bytes are ever
 * open.
 */
export function describeFile(
  batch: WriteBatch,
  { id, directory }: Whereabouts,
  file: FileRecord,
  opener: Opener,
): operations.File {
  const { grants, claims, caller, access } = opener;
  const open = file.type === 'file' ? access : 0;
  const grant = grants.forFile(claims, { id, caller, access: open });
  const target = file.type === 'symlink' ? getInline(batch, id, file) : null;
  const described: operations.File = {
    id,
    directory,
    grant,
    attributes: attributesOf(id, file),
    version: file.version,
    hasXattrs: file.hasXattrs,
    acl: file.acl,
    target,
  };
  if (opener.withData && open & READ && isWhollyInline(file))
    described.data = getInline(batch, id, file);
  return described;
}

export function existingFile(batch: WriteBatch, id: number): FileRecord {
  const file = readFile(batch, id);
  if (!file) throw new DirPathError('ESTALE');
  batch.dependencies.push(FILE_ROW.key(id));
  return file;
}

export function openFile(batch: WriteBatch, at: Whereabouts, opener: Opener): operations.File {
  const file = existingFile(batch, at.id);
  if (opener.access & WRITE && opener.claims.kind === 'client' && opener.claims.readOnly)
    throw new DirPathError('EROFS');
  checkAccess(opener.caller, file, opener.access);
  return describeFile(batch, at, file, opener);
}

/** What an entry names. Only a grant, if its attributes are in another slot. */
export function follow(
  batch: WriteBatch,
  directory: number,
  { type, id }: Entry,
  opener: Opener,
): operations.Found {
  if (type === 'directory') throw new DirPathError('ERESTART', 'the name is that of a directory');
  if (homeSlotOf(id) === batch.slot) return openFile(batch, { id, directory }, opener);
  return {
    id,
    directory,
    grant: opener.grants.forFile(opener.claims, { id, caller: opener.caller, access: 0 }),
  };
}

function changeTimes(
  batch: WriteBatch,
  before: Times,
  atime: TimeChange,
  mtime: TimeChange,
): Times {
  const pick = (change: TimeChange, old: bigint): bigint =>
    change === 'now' ? batch.nowNs : (change ?? old);
  return {
    atimeNs: pick(atime, before.atimeNs),
    mtimeNs: pick(mtime, before.mtimeNs),
    ctimeNs: batch.nowNs,
  };
}

export function attributeRoutes(parts: MdsParts): Route[] {
  const { grants, participant } = parts;
  return [
    route(operations.open, (call, { file, access, withData }) =>
      participant.run(call, (batch) =>
        openFile(batch, file, {
          grants,
          claims: call.claims,
          caller: grants.file(call.claims, file).caller,
          access,
          withData,
        }),
      ),
    ),

    route(operations.setAttributes, (call, { file: granted, atimeNs, mtimeNs, ...change }) =>
      participant.run(call, (batch) => {
        const { id, caller } = grants.file(call.claims, granted);
        const file = existingFile(batch, id);
        if (file.type === 'symlink' && change.mode !== undefined) throw new DirPathError('ENOTSUP');
        checkSetTimes(caller, file, atimeNs, mtimeNs);
        const changed = {
          ...file,
          ...changeOwnership(caller, file, change, 'file'),
          ...changeTimes(batch, file, atimeNs, mtimeNs),
        };
        batch.changesPermissions =
          changed.mode !== file.mode || changed.uid !== file.uid || changed.gid !== file.gid;
        putFile(batch, id, changed);
        return attributesOf(id, changed);
      }),
    ),

    // A decision that is still on its way would overwrite the times.
    route(operations.setDirectoryTimes, (call, { directory: located, atimeNs, mtimeNs }) =>
      withSettled(parts, call, located, (batch, directory, header) => {
        checkSetTimes(directory.caller, directory, atimeNs, mtimeNs);
        putHeader(batch, located.id, located.shard, {
          ...header,
          ...changeTimes(batch, header, atimeNs, mtimeNs),
        });
        return null;
      }),
    ),

    route(setAcl.file, (call, change) =>
      participant.run(call, (batch) => {
        const { id, caller } = grants.file(call.claims, change.node);
        const file = existingFile(batch, id);
        const changed = changeAcl(caller, file, change, kindOf(file.type));
        if (change.type === 'default') return null;
        // No room is checked, so that rights can be taken away on a full disk, as with `chmod`.
        batch.changesPermissions = true;
        putFile(batch, id, { ...file, ...changed, ctimeNs: batch.nowNs });
        return null;
      }),
    ),

    route(getXattrs.file, (call, { node }) =>
      participant.run(call, (batch) =>
        readXattrs(
          batch,
          grants.file(call.claims, node).caller,
          node.id,
          existingFile(batch, node.id),
        ),
      ),
    ),

    route(setXattr.file, (call, change) =>
      participant.run(call, (batch) => {
        const { id, caller } = grants.file(call.claims, change.node);
        const file = existingFile(batch, id);
        if (change.value) call.primary.checkSpace();
        putFile(batch, id, {
          ...file,
          hasXattrs: changeXattr(batch, caller, file, 'file', change),
          ctimeNs: batch.nowNs,
        });
        return null;
      }),
    ),
  ];
}
