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
import { groupName, parseServerName, type ServerName, serverName } from '../../api/names.ts';
import { lostMembersOf, POOL_ROLES } from '../../api/resources.ts';
import type { Server, Sighting, TierSpec } from '../observation.ts';
import type { Group, Pattern, Template, World } from '../observed-state.ts';
import { isOut, type LostFor } from './replacement.ts';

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

interface Spare {
  name: string;
  standsFor: string;
}

function namesIn({ pool, role, replicas }: Pick<Wish, 'pool' | 'role' | 'replicas'>): string[] {
  return Array.from({ length: replicas }, (_, at) => serverName(groupName(pool, role), at));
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

/**
 * The spares of a tier: one for each server that is out, while the others are too few for the
 * copies. Each is the next server of the same pool.
 */
function sparesOf(wishes: Wish[], copies: number, out: (name: string) => boolean): Spare[] {
  const asked = wishes.flatMap(namesIn);
  const absent = asked.filter(out);
  const lacking = Math.min(copies, asked.length) - (asked.length - absent.length);
  const spares: Spare[] = [];
  for (const standsFor of absent.slice(0, Math.max(0, lacking))) {
    const { group } = parseServerName(standsFor) as ServerName;
    const isTaken = (name: string): boolean =>
      asked.includes(name) || out(name) || spares.some((spare) => spare.name === name);
    let ordinal = 0;
    while (isTaken(serverName(group, ordinal))) ordinal++;
    spares.push({ name: serverName(group, ordinal), standsFor });
  }
  return spares;
}

/**
 * A spare counts only until it has a place. After that, the server that it stands for must be
 * placed by the others alone, since the spare will go.
 */
function apartOf(world: World, wishes: Wish[], spares: Spare[]): string[] {
  const { copies, waitForFreeNode = true } = world.cluster.spec;
  if (copies === 1 || !waitForFreeNode) return [];
  const unplaced = spares.filter(({ name }) => !world.volumes.includes(name));
  return wishes
    .flatMap(namesIn)
    .map((name) => unplaced.find(({ standsFor }) => standsFor === name)?.name ?? name);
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
  const out = (name: string): boolean => hasTables && isOut(world, lostFor, name);

  const plan: GroupPlan = { groups: [], servers: [], strays: [] };
  const all = wishesOf(world);
  for (const role of ROLES) {
    const wishes = all.filter((wish) => wish.role === role);
    const spares = sparesOf(wishes, world.cluster.spec.copies, out);
    const asked = [...wishes.flatMap(namesIn), ...spares.map(({ name }) => name)];
    const apart = apartOf(world, wishes, spares);
    for (const { pool, weight, capacity, settings } of wishes) {
      const group = groupName(pool, role);
      const replicas = replicasFor(group, [...asked, ...needed]);
      const pattern = settings && patternOf(world, settings);
      plan.groups.push({ name: group, pool, role, replicas, pattern, apart });
      for (const name of namesIn({ pool, role, replicas })) {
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
