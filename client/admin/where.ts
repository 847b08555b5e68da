import { findMember, type Role, readersOf, type Slot } from '../../core/cluster/table.ts';
import { READ } from '../../core/filesystem/permissions.ts';
import { homeSlotOf, slotOfChunk } from '../../core/filesystem/placement.ts';
import { MAX_FILE_BYTES } from '../../core/limits.ts';
import { readLayout } from '../../core/protocol/mds-operations.ts';
import type { EntryType } from '../../core/protocol/values.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { type Path, parsePath } from '../files/paths.ts';
import { grantOf, isFile, Walker } from '../files/walker.ts';
import type { User } from '../library/client.ts';

export interface Location {
  /** A directory's `path` and `entries`; a file's `entry`, `attributes` and each `chunk`. */
  part: 'path' | 'entries' | 'entry' | 'attributes' | 'chunk';
  id: number;
  /** For `entries` and `entry`: the first hash of the shard. */
  shard?: number;
  tier: Role;
  slot: number;
  primary: string;
  backups: string[];
  joining: string[];
  /** Other servers that answer reads of it at the moment. */
  readers: string[];
}

export interface PathLocations {
  type: EntryType;
  id: number;
  locations: Location[];
  /** The file has more chunks than are listed. */
  truncated: boolean;
}

function locate(
  cluster: Cluster,
  part: Location['part'],
  id: number,
  tier: Role,
  slotOf: (id: number, slotCount: number) => number,
  directory?: number,
): Location {
  const table = cluster.table(tier);
  const slot = slotOf(id, table.slots.length);
  const { primary, backups, joining } = table.slots[slot] as Slot;
  const nameOf = (member: string): string => findMember(table, member)?.name ?? member;
  const readers =
    directory === undefined
      ? []
      : readersOf(table, directory).filter((member) => member !== primary);
  const servers = {
    backups: backups.map(nameOf),
    joining: joining.map(nameOf),
    readers: readers.map(nameOf),
  };
  return { part, id, tier, slot, primary: nameOf(primary), ...servers };
}

/** The slots and servers that hold what a path names. */
export function whereIs(cluster: Cluster, user: User, path: Path): Promise<PathLocations> {
  const walker = new Walker(cluster, { groups: [], ...user });
  return cluster.restarting(async () => {
    const parsed = parsePath(path);
    const node = await walker.node(parsed, false, READ);
    const { id } = node;
    if (!isFile(node)) {
      const locations = [
        locate(cluster, 'path', id, 'index', () => 0),
        ...cluster.locateAll(node).map(({ shard, slot }) => ({
          ...locate(cluster, 'entries', id, 'mds', () => slot, id),
          shard,
        })),
      ];
      return { type: 'directory', id, locations, truncated: false };
    }
    const { directory, name } = await walker.place(parsed);
    const { shard, slot } = cluster.locate(directory, name as Buffer);
    const layout =
      node.attributes.type !== 'file'
        ? undefined
        : await cluster.call(readLayout, {
            file: grantOf(node),
            offset: 0,
            length: MAX_FILE_BYTES,
            withStaged: true,
          });
    const chunks = new Set(layout?.extents.map(({ chunk }) => chunk));
    const locations = [
      { ...locate(cluster, 'entry', directory.id, 'mds', () => slot, directory.id), shard },
      locate(cluster, 'attributes', id, 'mds', homeSlotOf, directory.id),
      ...[...chunks].map((chunk) => locate(cluster, 'chunk', chunk, 'osd', slotOfChunk)),
    ];
    return {
      type: node.attributes.type,
      id,
      locations,
      truncated: layout !== undefined && layout.end < layout.size,
    };
  });
}
