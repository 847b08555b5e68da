import {
  type Creator,
  checkCreate,
  checkMakeDevice,
  kindOf,
  modeAfterWrite,
  newOwnership,
  type Ownership,
} from '../../core/filesystem/permissions.ts';
import { makeId } from '../../core/filesystem/placement.ts';
import { isWhiteout } from '../../core/protocol/name-operations.ts';
import type { EntryType, Times } from '../../core/protocol/values.ts';
import { takeNumbers } from '../namespace/counter.ts';
import { charge, putInTrash, setInline } from '../namespace/records.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { FILE_ROW } from '../schema/rows.ts';
import type { FileRecord } from '../schema/values.ts';
import { applyChange } from '../transactions/changes.ts';
import type { Name } from '../transactions/unlinking.ts';

export interface NewFile {
  type: EntryType;
  mode: number;
  data: Buffer;
  device: number;
  creator?: Creator | undefined;
}

type Born = Ownership &
  Times & { id: number; type: EntryType; data: Buffer; device: number; version: number };

/** A name that is free, or just a directory for a file that gets no name. */
export type Birthplace = Pick<Name, 'parent'> & Partial<Name>;

/** Stores a new file. The caller has checked the right and the room for it. */
export function insertFile(
  batch: WriteBatch,
  { parent, entry }: Birthplace,
  born: Born,
): FileRecord {
  const { id, type, uid, gid, mode, acl, atimeNs, mtimeNs, ctimeNs, version, device, data } = born;
  const file: FileRecord = {
    type,
    uid,
    gid,
    mode,
    acl,
    nlink: entry ? 1 : 0,
    size: data.length,
    atimeNs,
    mtimeNs,
    ctimeNs,
    version,
    inlineBytes: 0,
    chunked: false,
    extentBytes: 0,
    device,
    hasXattrs: false,
    volume: parent.volume,
    chargedBytes: 0,
    awaitsName: entry ? undefined : true,
  };
  setInline(batch, id, file, data);
  charge(batch, file, data.length, 1);
  batch.put(FILE_ROW, id, file);
  if (entry) applyChange(batch, { kind: 'entry', ...entry, before: null, after: { type, id } });
  else putInTrash(batch, id);
  return file;
}

/** Makes a file for the caller in the grant of its directory. */
export function addFile(
  batch: WriteBatch,
  at: Birthplace,
  { type, mode, data, device, creator }: NewFile,
): [number, FileRecord] {
  const { parent } = at;
  checkCreate(parent.caller, parent);
  const isDevice = type === 'characterDevice' || type === 'blockDevice';
  if (isDevice && !isWhiteout({ type, device })) checkMakeDevice(parent.caller);
  const owner = newOwnership(parent.caller, parent, mode, kindOf(type), creator);
  const id = makeId(takeNumbers(batch, 1), batch.slot);
  const { nowNs } = batch;
  const file = insertFile(batch, at, {
    id,
    type,
    uid: owner.uid,
    gid: owner.gid,
    mode: data.length > 0 ? modeAfterWrite(parent.caller, owner) : owner.mode,
    acl: owner.acl,
    atimeNs: nowNs,
    mtimeNs: nowNs,
    ctimeNs: nowNs,
    version: 1,
    device,
    data,
  });
  return [id, file];
}
