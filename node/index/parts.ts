import type { Pin, Table } from '../../core/cluster/table.ts';
import { DirPathError } from '../../core/errors.ts';
import { type Caller, checkAccess, SEARCH } from '../../core/filesystem/permissions.ts';
import { shardOfName } from '../../core/filesystem/shards.ts';
import type { Directory } from '../../core/protocol/index-operations.ts';
import type { Granted } from '../../core/protocol/values.ts';
import type { Claims } from '../../core/security/keys.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import type { DirectoryRow } from '../schema/values.ts';
import type { ServiceContext } from '../service/service.ts';
import { Coordinator } from '../transactions/coordinator.ts';
import { directoryGone } from '../transactions/reservations.ts';
import type { Name } from '../transactions/unlinking.ts';
import { DirectoryTree } from './tree.ts';

/** What the index's routes share. */
export class IndexParts {
  readonly context: ServiceContext;
  readonly coordinator: Coordinator;

  constructor(context: ServiceContext) {
    this.context = context;
    this.coordinator = new Coordinator(context);
  }

  get mdsTable(): Table {
    const table = this.context.router.tables.latest.mds;
    if (!table) throw new DirPathError('EAGAIN', 'there is no mds table yet');
    return table;
  }

  tree(batch: WriteBatch, options?: { placementOnly: boolean }): DirectoryTree {
    return new DirectoryTree(batch, this.mdsTable.slots.length, options);
  }

  describe(claims: Claims, caller: Caller, row: DirectoryRow): Directory {
    const { id, uid, gid, mode, acl, defaultAcl, ctimeNs, shards, hasXattrs } = row;
    const grant = this.context.grants.forDirectory(claims, { ...row, caller });
    return { id, uid, gid, mode, acl, defaultAcl, ctimeNs, shards, hasXattrs, grant };
  }

  /** The pin of the directory itself, or else the nearest above it. */
  pinOver(tree: DirectoryTree, directory: number): Pin | undefined {
    const { pins } = this.mdsTable;
    for (const ancestor of pins?.length ? [directory, ...tree.ancestorsOf(directory)] : []) {
      const pin = pins?.find((candidate) => candidate.directory === ancestor);
      if (pin) return pin;
    }
    return undefined;
  }

  /** The grant proves the way there. The row is taken fresh. */
  current(
    tree: DirectoryTree,
    claims: Claims,
    granted: Granted,
  ): DirectoryRow & { caller: Caller } {
    const { caller } = this.context.grants.directory(claims, granted);
    const row = tree.find(granted.id);
    if (!row) throw directoryGone();
    return { ...row, caller };
  }

  nameIn(tree: DirectoryTree, claims: Claims, granted: Granted, name: Buffer): Name {
    const parent = this.current(tree, claims, granted);
    checkAccess(parent.caller, parent, SEARCH);
    const { start, slot } = shardOfName(parent, name, tree.slotCount);
    return { parent, entry: { directory: parent.id, shard: start, slot, name } };
  }
}
