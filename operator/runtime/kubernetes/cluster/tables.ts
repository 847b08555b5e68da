import { parseTable } from '../../../../core/cluster/table.ts';
import { groupName, ROLE_LABEL } from '../../../api/names.ts';
import type { TableStore } from '../../../runtime.ts';
import type { Api } from '../client/api.ts';
import type { Owner } from '../client/owner.ts';

/**
 * etcd keeps every version until its next compaction, which by default takes up to 10 minutes. At
 * this rate a tier adds about 47 MB in that time, besides the tables that clients wait for.
 */
const BYTES_PER_SECOND = 64 * 1024;

/**
 * Keeps each table in a MappingTable. The API server's `resourceVersion` is the only consensus in
 * the system.
 */
export function mappingTables(api: Api, owner: Owner): TableStore {
  return {
    bytesPerSecond: BYTES_PER_SECOND,
    async read(tier) {
      const stored = await api.get('MappingTable', owner.namespace, groupName(owner.name, tier));
      if (!stored) return undefined;
      owner.check('MappingTable', stored);
      return {
        table: parseTable(stored.spec),
        revision: stored.metadata?.resourceVersion as string,
      };
    },
    async swap(table, resourceVersion) {
      const metadata = {
        ...owner.metadata(groupName(owner.name, table.tier), { [ROLE_LABEL]: table.tier }),
        resourceVersion,
      };
      const objectSpec = { metadata, spec: table };
      const stored = await (resourceVersion === undefined
        ? api.create('MappingTable', objectSpec)
        : api.replace('MappingTable', objectSpec));
      return stored.metadata?.resourceVersion as string;
    },
  };
}
