import { DirPathError } from '../../core/errors.ts';
import { type Caller, checkAccess, SEARCH } from '../../core/filesystem/permissions.ts';
import { isDots } from '../../core/protocol/values.ts';
import type { DirectoryRow } from '../schema/values.ts';
import type { DirectoryTree } from './tree.ts';

export interface Walked {
  directory: DirectoryRow;
  walked: number;
  target: DirectoryRow | undefined;
}

/** Starting at an id needs the same rights as walking there from the key's root. */
function startAt(tree: DirectoryTree, caller: Caller, root: number, from: number): DirectoryRow {
  const start = tree.find(from);
  if (!start) throw new DirPathError('ENOENT');
  if (from === root) return start;
  const above = [...tree.ancestorsOf(from)];
  if (!above.includes(root)) {
    tree.refuseLease();
    throw new DirPathError('ENOENT');
  }
  for (const ancestor of above.slice(0, above.indexOf(root) + 1))
    checkAccess(caller, tree.ownershipOf(ancestor), SEARCH);
  return start;
}

/**
 * Follows `steps` for as long as they name directories, checking each against its own owner, mode
 * and ACL.
 */
export function walk(
  tree: DirectoryTree,
  caller: Caller,
  root: number,
  from: number,
  steps: Buffer[],
): Walked {
  let directory = startAt(tree, caller, root, from);
  for (const [walked, step] of steps.entries()) {
    checkAccess(caller, directory, SEARCH);
    let target: DirectoryRow | undefined = directory;
    if (!isDots(step)) target = tree.child(directory.id, step);
    else if (step.length === 2 && directory.id !== root) {
      const [parent = root] = tree.ancestorsOf(directory.id);
      target = tree.ownershipOf(parent);
    }
    if (!target || walked === steps.length - 1) return { directory, walked, target };
    directory = target;
  }
  return { directory, walked: 0, target: directory };
}
