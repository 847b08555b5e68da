import type { Table } from '../../core/cluster/table.ts';

/** A table of the MDS tier whose two members, `a` and `b`, do not exist. */
export function oneSlotTable({ version, epoch, primary }): Table {
  const member = (id) => ({
    id,
    name: id,
    pool: 'p',
    metricsUrl: '',
    domain: id,
    address: '127.0.0.1:1',
    weight: 1,
    state: 'active',
  });
  return {
    format: 1,
    cluster: 'test',
    tier: 'mds',
    version,
    copies: 1,
    minCopies: 1,
    moveBytesPerSecond: 1,
    members: [member('a'), member('b')],
    slots: [{ epoch, primary, backups: [], joining: [] }],
  };
}
