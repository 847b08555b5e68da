import { DirPathError } from '../../core/errors.ts';
import {
  type Caller,
  changeOwnership,
  checkAccess,
  checkCreate,
  newOwnership,
  SEARCH,
} from '../../core/filesystem/permissions.ts';
import { ROOT_DIRECTORY, slotOfNewDirectory } from '../../core/filesystem/placement.ts';
import { packShards, shardOfName } from '../../core/filesystem/shards.ts';
import * as operations from '../../core/protocol/index-operations.ts';
import type { Granted } from '../../core/protocol/values.ts';
import { getXattrs, setXattr } from '../../core/protocol/xattr-operations.ts';
import type { Claims } from '../../core/security/keys.ts';
import { takeNumbers } from '../namespace/counter.ts';
import { emptyHeader } from '../namespace/records.ts';
import { changeXattr, readXattrs } from '../namespace/xattrs.ts';
import type { Primary } from '../replica/primary.ts';
import { type Route, route } from '../service/service.ts';
import { type Name, remove, rename } from '../transactions/unlinking.ts';
import type { IndexParts } from './parts.ts';
import type { DirectoryTree } from './tree.ts';
import { walk } from './walk.ts';

/**
 * A directory needs its id before its transaction commits, so ids are set aside ahead of time, this
 * many at once.
 */
const ID_BLOCK = 1024;

function idSource(): (primary: Primary) => Promise<number> {
  let block: { primary: Primary; first: Promise<number>; used: number } | undefined;
  return async (primary) => {
    if (block?.primary !== primary || block.used === ID_BLOCK) {
      block = { primary, first: primary.run((batch) => takeNumbers(batch, ID_BLOCK)), used: 0 };
    }
    const taken = block;
    const offset = taken.used++;
    try {
      return (await taken.first) + offset;
    } catch (error) {
      taken.used = ID_BLOCK;
      throw error;
    }
  };
}

/** Resolving paths, and every change that a user can make to a directory. */
export function directoryRoutes(parts: IndexParts): Route[] {
  const { coordinator } = parts;
  const newId = idSource();

  const nameIn = (tree: DirectoryTree, claims: Claims, granted: Granted, name: Buffer): Name => {
    const parent = parts.current(tree, claims, granted);
    checkAccess(parent.caller, parent, SEARCH);
    const { start, slot } = shardOfName(parent, name, tree.slotCount);
    return { parent, entry: { directory: parent.id, shard: start, slot, name } };
  };

  return [
    route(operations.resolve, ({ claims, run }, args) =>
      run((batch) => {
        const limits = claims.kind === 'client' ? claims : { root: ROOT_DIRECTORY, user: null };
        const caller: Caller = limits.user ? { ...limits.user, groups: [] } : args.caller;
        const { directory, walked, target } = walk(
          parts.tree(batch),
          caller,
          limits.root,
          args.from ?? limits.root,
          args.steps,
        );
        return {
          directory: parts.describe(claims, caller, directory),
          walked,
          target: target ? parts.describe(claims, caller, target) : null,
        };
      }),
    ),

    route(operations.mkdir, async (call, { directory, name, mode, creator }) => {
      const id = await newId(call.primary);
      return coordinator.transact(call, (transaction) => {
        const tree = parts.tree(transaction.batch);
        const { parent, entry } = nameIn(tree, call.claims, directory, name);
        if (tree.child(parent.id, name)) throw new DirPathError('EEXIST');
        const first = {
          directory: id,
          shard: 0,
          slot: slotOfNewDirectory(id, tree.slotCount, parts.pinOver(tree, parent.id)?.slots),
        };
        transaction.need({ kind: 'entry', ...entry }, { kind: 'shard', ...first });
        if (transaction.entry(entry)) throw new DirPathError('EEXIST');
        checkCreate(parent.caller, parent);
        call.primary.checkSpace();
        transaction.change({
          kind: 'shard',
          ...first,
          header: emptyHeader(transaction.batch.nowNs),
        });
        transaction.change({
          kind: 'entry',
          ...entry,
          before: null,
          after: { type: 'directory', id },
        });
        const shards = packShards(id, [{ start: 0, slot: first.slot }], tree.slotCount);
        const ownership = newOwnership(parent.caller, parent, mode, 'directory', creator);
        const row = tree.add(parent.id, name, {
          id,
          ...ownership,
          shards,
          volume: parent.volume,
          hasXattrs: false,
        });
        return parts.describe(call.claims, parent.caller, row);
      });
    }),

    route(operations.removeDirectory, (call, { directory, name, isDirectory }) =>
      coordinator.transact(call, (transaction) => {
        const tree = parts.tree(transaction.batch);
        const at = nameIn(tree, call.claims, directory, name);
        const child = isDirectory && tree.child(at.parent.id, name);
        const [shard] = child ? tree.shardsOf(child.id) : [];
        if (shard)
          transaction.need({ kind: 'entry', ...at.entry }, { kind: 'emptiness', ...shard });
        return remove(transaction, at, isDirectory, tree);
      }),
    ),

    route(operations.renameDirectory, (call, { from, fromName, to, toName, replace }) =>
      coordinator.transact(call, (transaction) => {
        const tree = parts.tree(transaction.batch);
        return rename(
          transaction,
          nameIn(tree, call.claims, from, fromName),
          nameIn(tree, call.claims, to, toName),
          replace,
          tree,
        );
      }),
    ),

    route(operations.setDirectoryOwnership, ({ claims, run }, { directory, ...change }) =>
      run((batch) => {
        const tree = parts.tree(batch);
        const row = parts.current(tree, claims, directory);
        tree.update({ ...row, ...changeOwnership(row.caller, row, change, 'directory') });
        return null;
      }),
    ),

    route(getXattrs.directory, ({ claims, run }, { node }) =>
      run((batch) => {
        const row = parts.current(parts.tree(batch), claims, node);
        return readXattrs(batch, row.caller, row.id, row);
      }),
    ),

    route(setXattr.directory, ({ claims, primary, run }, change) =>
      run((batch) => {
        const tree = parts.tree(batch);
        const row = parts.current(tree, claims, change.node);
        if (change.value) primary.checkSpace();
        tree.update({
          ...row,
          hasXattrs: changeXattr(batch, row.caller, row, 'directory', change),
        });
        return null;
      }),
    ),
  ];
}
