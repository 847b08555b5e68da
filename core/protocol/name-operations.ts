import { z } from 'zod';
import { FEATURE_LEVELS } from '../cluster/feature-level.ts';
import { access, type File, inDirectory } from './mds-operations.ts';
import { type Operation, returning } from './operation.ts';
import * as value from './values.ts';

// What Linux adds to the calls on names: `O_TMPFILE`, `RENAME_EXCHANGE` and `RENAME_WHITEOUT`. Each
// is a call of its own, since a server ignores an argument that it does not know.

const level = FEATURE_LEVELS.linux;

/** What overlayfs puts in the place of a name to hide. It is no real device, so anyone may make it. */
export const isWhiteout = ({ type, device }: Pick<value.Attributes, 'type' | 'device'>): boolean =>
  type === 'characterDevice' && device === 0;

/**
 * Makes a file that has no name, and that `link` can give its first. Until then it lasts as a file
 * does that has just lost its last. A device has the number 0:0, which makes it a whiteout.
 */
export const createUnnamed = returning<File>()({
  ...inDirectory,
  name: 'createUnnamed',
  kind: 'write',
  level,
  args: z.object({
    directory: value.located,
    type: z.enum(['file', 'characterDevice']),
    mode: value.mode,
    access,
    creator: value.creator,
  }),
});

/** Null if both names are the same file's, and nothing was done. */
type Renaming<Args> = Operation<Args, value.NameChange | null>;

/** As for `rename`, an MDS refuses the names of directories, and the index takes any. */
function onBothTiers<Args extends { to: value.Located }>(
  name: string,
  args: z.ZodType<Args>,
): { mds: Renaming<Args>; index: Renaming<Args> } {
  const common = { kind: 'write', level, args } as const;
  return {
    mds: {
      ...common,
      tier: 'mds',
      name,
      slot: ({ to }) => to.slot,
      subject: ({ to }) => inDirectory.subject({ directory: to }),
    },
    index: { ...common, tier: 'index', name: `${name}Directory`, slot: () => 0 },
  };
}

/** Swaps what two names lead to. */
export const exchange = onBothTiers('exchange', value.renaming.omit({ replace: true }));

/**
 * A rename that leaves a whiteout under the old name. That comes from `createUnnamed`, since the
 * index makes no files. If it has been collected by now, the answer is `ERESTART`.
 */
export const whiteOut = onBothTiers('whiteOut', value.renaming.extend({ whiteout: value.granted }));
