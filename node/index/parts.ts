import type { Table } from '../../core/cluster/table.ts';
import { DirPathError } from '../../core/errors.ts';
import type { Caller } from '../../core/filesystem/permissions.ts';
import type { Granted } from '../../core/protocol/values.ts';
import type { Claims } from '../../core/security/keys.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import type { DirectoryRow } from '../schema/values.ts';
import type { ServiceContext } from '../service/service.ts';
import { Coordinator } from '../transactions/coordinator.ts';
import { directoryGone } from '../transactions/reservations.ts';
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

  tree(batch: WriteBatch): DirectoryTree {
    return new DirectoryTree(batch, this.mdsTable.slots.length);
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
}
