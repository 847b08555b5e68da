import { parseServerName } from '../../api/names.ts';
import type { Server, Sighting } from '../observation.ts';
import type { World } from '../observed-state.ts';
import type { GroupPlan } from './groups.ts';

export function revisionOf({ groups }: GroupPlan, server: string): string | undefined {
  return groups.find(({ name }) => name === parseServerName(server)?.group)?.pattern?.revision;
}

/** Servers that were started from an older template, one failure domain after the other. */
export function outdatedServers(world: World, plan: GroupPlan): Server[] {
  const outdated = plan.servers.filter(({ name }) => {
    const wanted = revisionOf(plan, name);
    const actual = world.instances.get(name)?.revision;
    return wanted !== undefined && actual !== undefined && actual !== wanted;
  });
  return outdated.sort((left, right) => (left.domain ?? '').localeCompare(right.domain ?? ''));
}

/**
 * Which of the outdated servers to restart now. `isStable` says that every server answers and every
 * slot has its copies. `tooOld` names those that are kept out for their feature level.
 */
export function planRestarts(
  world: World,
  outdated: Server[],
  sightings: ReadonlyMap<string, Sighting>,
  { isStable, tooOld = [] }: { isStable: boolean; tooOld?: string[] },
): string[] {
  const names = outdated.map(({ name }) => name);
  // These serve nothing, and the new template may be the cure for a bad image or limit.
  const broken = names.filter(
    (name) =>
      tooOld.includes(name) ||
      (world.instances.get(name)?.state === 'starting' && !sightings.get(name)?.answering),
  );
  if (broken.length > 0) return broken;
  return isStable && [...world.instances.values()].every(({ state }) => state === 'running')
    ? names.slice(0, 1)
    : [];
}
