import { type Caller, changeAcl, changeOwnership } from '../../core/filesystem/permissions.ts';
import { ROOT_DIRECTORY } from '../../core/filesystem/placement.ts';
import * as operations from '../../core/protocol/index-operations.ts';
import { exchange, whiteOut } from '../../core/protocol/name-operations.ts';
import { getXattrs, setAcl, setXattr } from '../../core/protocol/xattr-operations.ts';
import { changeXattr, readXattrs } from '../namespace/xattrs.ts';
import { type Route, route } from '../service/service.ts';
import { exchangeNames, remove, rename, renameLeavingWhiteout } from '../transactions/unlinking.ts';
import type { IndexParts } from './parts.ts';
import { walk } from './walk.ts';

/** Resolving paths, and every change that a user can make to a directory that exists. */
export function directoryRoutes(parts: IndexParts): Route[] {
  const { coordinator } = parts;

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

    route(operations.renameDirectory, (call, { from, fromName, to, toName, replace }) =>
      coordinator.transact(call, (transaction) => {
        const tree = parts.tree(transaction.batch);
        return rename(
          transaction,
          parts.nameIn(tree, call.claims, from, fromName),
          parts.nameIn(tree, call.claims, to, toName),
          replace,
          tree,
        );
      }),
    ),

    route(whiteOut.index, (call, { from, fromName, to, toName, replace, whiteout }) =>
      coordinator.transact(call, (transaction) => {
        const tree = parts.tree(transaction.batch);
        return renameLeavingWhiteout(
          transaction,
          parts.nameIn(tree, call.claims, from, fromName),
          parts.nameIn(tree, call.claims, to, toName),
          { replace, whiteout: parts.context.grants.file(call.claims, whiteout).id },
          tree,
        );
      }),
    ),

    route(exchange.index, (call, { from, fromName, to, toName }) =>
      coordinator.transact(call, (transaction) => {
        const tree = parts.tree(transaction.batch);
        return exchangeNames(
          transaction,
          parts.nameIn(tree, call.claims, from, fromName),
          parts.nameIn(tree, call.claims, to, toName),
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
