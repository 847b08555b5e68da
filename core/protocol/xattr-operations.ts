import { z } from 'zod';
import { homeSlotOf } from '../filesystem/placement.ts';
import { KiB } from '../limits.ts';
import { returning } from './operation.ts';
import * as value from './values.ts';

// A file's extended attributes lie beside its other attributes, and a directory's in the index.

/** For all names and values of one file or directory together. */
export const MAX_XATTR_BYTES = 64 * KiB;

export type Xattr = [name: Buffer, value: Buffer];

const change = z.object({
  node: value.granted,
  name: value.bytes(255).refine((name) => name.length > 0 && !name.includes(0), 'expected a name'),
  /** Null removes it. */
  value: value.bytes(MAX_XATTR_BYTES).nullable(),
  /** Fails with `EEXIST` or `ENODATA` unless it is as stated. */
  exists: z.boolean().optional(),
});
export type XattrChange = z.infer<typeof change>;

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
