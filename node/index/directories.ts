import { type Caller, changeAcl, changeOwnership } from '../../core/filesystem/permissions.ts';
import { ROOT_DIRECTORY } from '../../core/filesystem/placement.ts';
import * as operations from '../../core/protocol/index-operations.ts';
import { exchange, whiteOut } from '../../core/protocol/name-operations.ts';
import type { Renaming } from '../../core/protocol/values.ts';
import { getXattrs, setAcl, setXattr } from '../../core/protocol/xattr-operations.ts';
import { changeXattr, readXattrs } from '../namespace/xattrs.ts';
import { type Call, type Route, route } from '../service/service.ts';
import type { Transaction } from '../transactions/transaction.ts';
import {
  exchangeNames,
  type Name,
  remove,
  rename,
  renameLeavingWhiteout,
  type Tree,
} from '../transactions/unlinking.ts';
import type { IndexParts } from './parts.ts';
import { walk } from './walk.ts';

/** Resolving paths, and every change that a user can make to a directory that exists. */
export function directoryRoutes(parts: IndexParts): Route[] {
  const { coordinator } = parts;

  const withBothNames = <T>(
    call: Call,
    { from, fromName, to, toName }: Omit<Renaming, 'replace'>,
    work: (transaction: Transaction, from: Name, to: Name, tree: Tree) => T,
  ): Promise<T> =>
    coordinator.transact(call, (transaction) => {
      const tree = parts.tree(transaction.batch);
      const source = parts.nameIn(tree, call.claims, from, fromName);
      return work(transaction, source, parts.nameIn(tree, call.claims, to, toName), tree);
    });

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

    route(operations.removeDirectory, (call, { directory, name, isDirectory }) =>
      coordinator.transact(call, (transaction) => {
        const tree = parts.tree(transaction.batch);
        const at = parts.nameIn(tree, call.claims, directory, name);
        const child = isDirectory && tree.child(at.parent.id, name);
        const [shard] = child ? tree.shardsOf(child.id) : [];
        if (shard)
          transaction.need({ kind: 'entry', ...at.entry }, { kind: 'emptiness', ...shard });
        return remove(transaction, at, isDirectory, tree);
      }),
    ),

    route(operations.renameDirectory, (call, args) =>
      withBothNames(call, args, (transaction, from, to, tree) =>
        rename(transaction, from, to, args.replace, tree),
      ),
    ),

    route(whiteOut.index, (call, args) =>
      withBothNames(call, args, (transaction, from, to, tree) => {
        const whiteout = parts.context.grants.file(call.claims, args.whiteout).id;
        return renameLeavingWhiteout(
          transaction,
          from,
          to,
          { replace: args.replace, whiteout },
          tree,
        );
      }),
    ),

    route(exchange.index, (call, args) => withBothNames(call, args, exchangeNames)),

    route(operations.setDirectoryOwnership, ({ claims, run }, { directory, ...change }) =>
      run((batch) => {
        const tree = parts.tree(batch);
        const row = parts.current(tree, claims, directory);
        tree.update({ ...row, ...changeOwnership(row.caller, row, change, 'directory') });
        return null;
      }),
    ),

    route(setAcl.directory, ({ claims, run }, change) =>
      run((batch) => {
        const tree = parts.tree(batch);
        const row = parts.current(tree, claims, change.node);
        tree.update({ ...row, ...changeAcl(row.caller, row, change, 'directory') });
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
