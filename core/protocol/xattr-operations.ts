import { z } from 'zod';
import { FEATURE_LEVELS } from '../cluster/feature-level.ts';
import { DirPathError } from '../errors.ts';
import { ACL_TYPES } from '../filesystem/acl.ts';
import { homeSlotOf } from '../filesystem/placement.ts';
import { KiB } from '../limits.ts';
import { returning } from './operation.ts';
import * as value from './values.ts';

// A file's extended attributes lie beside its other attributes, and a directory's in the index.

/** For all names and values of one file or directory together. */
export const MAX_XATTR_BYTES = 64 * KiB;

export type Xattr = [name: Buffer, value: Buffer];

const xattrName = value
  .bytes(255)
  .refine((name) => name.length > 0 && !name.includes(0), 'expected a name');

export const bytesOfXattrs = (all: Xattr[]): number =>
  all.reduce((sum, [name, content]) => sum + name.length + 1 + content.length, 0);

/** All of one file or directory. */
export const xattrs = z
  .array(z.tuple([xattrName, value.bytes(MAX_XATTR_BYTES)]))
  .refine(
    (all) => bytesOfXattrs(all) <= MAX_XATTR_BYTES,
    `expected at most ${MAX_XATTR_BYTES} bytes`,
  );

const change = z.object({
  node: value.granted,
  name: xattrName,
  /** Null removes it. */
  value: value.bytes(MAX_XATTR_BYTES).nullable(),
  /** Fails with `EEXIST` or `ENODATA` unless it is as stated. */
  exists: z.boolean().optional(),
});
export type XattrChange = z.infer<typeof change>;

export function xattrsAfter(before: Xattr[], change: Omit<XattrChange, 'node'>): Xattr[] {
  const after = before.filter(([name]) => !name.equals(change.name));
  const existed = after.length < before.length;
  if (existed && change.exists === false) throw new DirPathError('EEXIST');
  if (!existed && (change.exists || !change.value)) throw new DirPathError('ENODATA');
  if (change.value) after.push([change.name, change.value]);
  if (bytesOfXattrs(after) > MAX_XATTR_BYTES) {
    throw new DirPathError(
      'ENOSPC',
      `the extended attributes of one file take at most ${MAX_XATTR_BYTES} bytes`,
    );
  }
  return after;
}

const node = z.object({ node: value.granted });
const ofDirectory = { tier: 'index', slot: () => 0 } as const;
const ofFile = {
  tier: 'mds',
  slot: (args: { node: value.Granted }) => homeSlotOf(args.node.id),
} as const;

export const getXattrs = {
  directory: returning<Xattr[]>()({ ...ofDirectory, name: 'getXattrs', kind: 'read', args: node }),
  file: returning<Xattr[]>()({ ...ofFile, name: 'getXattrs', kind: 'read', args: node }),
};

export const setXattr = {
  directory: returning<null>()({ ...ofDirectory, name: 'setXattr', kind: 'write', args: change }),
  file: returning<null>()({ ...ofFile, name: 'setXattr', kind: 'write', args: change }),
};

const aclChange = {
  name: 'setAcl',
  kind: 'write',
  level: FEATURE_LEVELS.linux,
  args: z.object({
    node: value.granted,
    type: z.enum(ACL_TYPES),
    value: value.bytes(MAX_XATTR_BYTES).nullable(),
    clearsSetgid: z.boolean().optional(),
  }),
} as const;

/**
 * Access control lists lie beside the mode, and come with a `File` or a `Directory`. What `setXattr`
 * stores under Linux's names for them is no list, and gives no right.
 */
export const setAcl = {
  directory: returning<null>()({ ...ofDirectory, ...aclChange }),
  file: returning<null>()({ ...ofFile, ...aclChange }),
};
