import { createHash } from 'node:crypto';
import {
  holdersOf,
  ROLES,
  type Role,
  type Table,
  type Tables,
} from '../../../core/cluster/table.ts';
import type { ServerSettings } from '../../api/fields.ts';
import { retentionOf } from '../../api/history.ts';
import { groupName, parseServerName, serverName } from '../../api/names.ts';
import { lostMembersOf, POOL_ROLES } from '../../api/resources.ts';
import type { Server, Sighting, TierSpec } from '../observation.ts';
import type { Group, Template, World } from '../observed-state.ts';

export interface GroupPlan {
  groups: Group[];
  servers: Server[];
  /** Volumes of pools that are not in the spec, which no server can be started on. */
  strays: string[];
}

interface Wish {
  pool: string;
  role: Role;
  replicas: number;
  weight: number;
  capacity?: Server['capacity'];
  settings?: ServerSettings;
}

export function tierSpecOf({ cluster }: World, tier: Role): TierSpec {
  const {
    copies,
    minCopies,
    slots,
    moveBytesPerSecond,
    repairAfterSeconds,
    consistency,
    balancer,
  } = cluster.spec;
  return {
    cluster: cluster.metadata.uid,
    tier,
    slots: tier === 'index' ? 1 : slots[tier],
    copies,
    minCopies: minCopies ?? Math.max(1, copies - 1),
    moveBytesPerSecond,
    repairAfterMs: repairAfterSeconds * 1000,
    acceptLoss: lostMembersOf(cluster),
    ...(tier !== 'osd' && { consistency, retention: retentionOf(cluster.spec) }),
    ...(tier !== 'index' && { balancer }),
  };
}

function wishesOf({ cluster, pools, groups }: World): Wish[] {
  const { index, copies } = cluster.spec;
  const wishes: Wish[] = [
    {
      pool: cluster.metadata.name,
      role: 'index',
      replicas: index.replicas ?? copies,
      weight: 1,
      settings: index,
    },
    ...pools.map(({ kind, metadata, spec }) => {
      return {
        pool: metadata.name,
        role: POOL_ROLES[kind],
        replicas: spec.replicas,
        weight: spec.weight,
        capacity: spec.capacity,
        settings: spec,
      };
    }),
  ];
  const deleted = groups.filter(
    (group) => !wishes.some(({ pool, role }) => pool === group.pool && role === group.role),
  );
  const order = ({ role, pool }: Wish): string => `${role} ${pool}`;
  return [
    ...wishes,
    ...deleted.map(({ pool, role }) => ({ pool, role, replicas: 0, weight: 0 })),
  ].sort((left, right) => (order(left) < order(right) ? -1 : 1));
}

function patternOf(
  world: World,
  { reserveBytes, resources, scheduling, storage }: ServerSettings,
): Group['pattern'] {
  const { image = world.image, imagePullSecrets, logLevel, restartedAt } = world.cluster.spec;
  const template: Template = {
    image,
    imagePullSecrets,
    logLevel,
    restartedAt,
    reserveBytes,
    resources,
    scheduling,
    storage,
  };
  return {
    template,
    revision: createHash('sha256').update(JSON.stringify(template)).digest('hex').slice(0, 16),
  };
}

/** The servers that must not be stopped, whatever the spec says. */
function neededBy(table: Table, sightings: ReadonlyMap<string, Sighting>): string[] {
  const named = new Set(
    table.slots.flatMap((slot) => [
      ...holdersOf(slot),
      ...(slot.away ?? []).map(({ member }) => member),
    ]),
  );
  const isBehind = (name: string): boolean => {
    const sighting = sightings.get(name);
    return (
      sighting?.answering === true &&
      !sighting.report.stopping &&
      sighting.report.versions[table.tier] < table.version
    );
  };
  return table.members
    .filter(({ id, name }) => named.has(id) || isBehind(name))
    .map(({ name }) => name);
}

/** Which servers to run. */
export function planGroups(
  world: World,
  tables: Tables,
  sightings: ReadonlyMap<string, Sighting>,
): GroupPlan {
  const needed = Object.values(tables).flatMap((table) => neededBy(table, sightings));
  // A table that the store lacks may be on any volume, so start a server on each.
  if (ROLES.some((role) => !tables[role])) needed.push(...world.volumes);
  const least = new Map<string, number>();
  for (const { group, ordinal } of needed.flatMap((name) => parseServerName(name) ?? [])) {
    least.set(group, Math.max(least.get(group) ?? 0, ordinal + 1));
  }

  const plan: GroupPlan = { groups: [], servers: [], strays: [] };
  for (const { pool, role, weight, capacity, settings, replicas: wanted } of wishesOf(world)) {
    const group = groupName(pool, role);
    const replicas = Math.max(wanted, least.get(group) ?? 0);
    plan.groups.push({
      name: group,
      pool,
      role,
      replicas,
      pattern: settings && patternOf(world, settings),
    });
    for (let ordinal = 0; ordinal < replicas; ordinal++) {
      const name = serverName(group, ordinal);
      const place = {
        endpoint: world.endpoints.get(name),
        domain: world.instances.get(name)?.domain,
      };
      plan.servers.push({ name, role, pool, weight, capacity, wanted: ordinal < wanted, ...place });
    }
  }
  plan.strays = world.volumes.filter(
    (name) => !plan.groups.some((group) => group.name === parseServerName(name)?.group),
  );
  return plan;
}
