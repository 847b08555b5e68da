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
import { groupName, parseServerName, serverNames } from '../../api/names.ts';
import { lostMembersOf, POOL_ROLES } from '../../api/resources.ts';
import type { Server, Sighting, TierSpec } from '../observation.ts';
import type { Group, Pattern, Template, World } from '../observed-state.ts';
import type { LostFor } from './replacement.ts';
import { apartOf, planSpares } from './spares.ts';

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
): Pattern {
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
  const hash = (value: object): string =>
    createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, 16);
  return {
    template,
    revision: hash({ ...template, storage: storage.storageClassName }),
    formerRevision: hash(template),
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

function replicasFor(group: string, servers: string[]): number {
  const own = servers.flatMap((name) => parseServerName(name) ?? []);
  return Math.max(0, ...own.map((name) => (name.group === group ? name.ordinal + 1 : 0)));
}

/** Which servers to run. */
export function planGroups(
  world: World,
  tables: Tables,
  sightings: ReadonlyMap<string, Sighting>,
  lostFor: LostFor = new Map(),
): GroupPlan {
  const needed = Object.values(tables).flatMap((table) => neededBy(table, sightings));
  // A table that the store lacks may be on any volume, so start a server on each.
  const hasTables = ROLES.every((role) => tables[role]);
  if (!hasTables) needed.push(...world.volumes);

  const plan: GroupPlan = { groups: [], servers: [], strays: [] };
  const all = wishesOf(world);
  for (const role of ROLES) {
    const wishes = all.filter((wish) => wish.role === role);
    const regular = wishes.flatMap(({ pool, replicas }) =>
      serverNames(groupName(pool, role), replicas),
    );
    const standIns = hasTables ? planSpares(world, regular, lostFor, sightings) : new Map();
    const apart = apartOf(world, regular, standIns);
    const asked = [...regular, ...standIns.values()];
    for (const { pool, weight, capacity, settings } of wishes) {
      const group = groupName(pool, role);
      const replicas = replicasFor(group, [...asked, ...needed]);
      const pattern = settings && patternOf(world, settings);
      const names = serverNames(group, replicas);
      const spares = names.filter((name) => asked.includes(name) && !regular.includes(name));
      plan.groups.push({ name: group, pool, role, replicas, pattern, spares, apart });
      for (const name of names) {
        const wanted = asked.includes(name) && !world.deletedVolumes.includes(name);
        const place = {
          endpoint: world.endpoints.get(name),
          domain: world.instances.get(name)?.domain,
        };
        plan.servers.push({ name, role, pool, weight, capacity, wanted, ...place });
      }
    }
  }
  plan.strays = world.volumes.filter(
    (name) => !plan.groups.some((group) => group.name === parseServerName(name)?.group),
  );
  return plan;
}
