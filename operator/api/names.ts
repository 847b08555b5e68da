import type { Role } from '../../core/cluster/table.ts';

/**
 * A group is the servers of one pool, or those of the index, whose "pool" is named after the
 * cluster.
 */
export function groupName(pool: string, role: Role): string {
  return `${pool}-${role}`;
}

export function serverName(group: string, ordinal: number): string {
  return `${group}-${ordinal}`;
}

export function serverNames(group: string, count: number): string[] {
  return Array.from({ length: count }, (_, ordinal) => serverName(group, ordinal));
}

export interface ServerName {
  group: string;
  pool: string;
  role: Role;
  ordinal: number;
}

export function parseServerName(name: string): ServerName | undefined {
  const [, pool, role, ordinal] = /^(.+)-(index|mds|osd)-(0|[1-9]\d{0,2})$/.exec(name) ?? [];
  if (pool === undefined) return undefined;
  return {
    group: groupName(pool, role as Role),
    pool,
    role: role as Role,
    ordinal: Number(ordinal),
  };
}

export const CLUSTER_LABEL = 'storage.dirpath.dev/cluster';
export const ROLE_LABEL = 'storage.dirpath.dev/role';
export const POOL_LABEL = 'storage.dirpath.dev/pool';
