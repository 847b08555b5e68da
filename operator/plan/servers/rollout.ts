import { parseServerName } from '../../api/names.ts';
import { breaks, type Finding, listOf, type Reason } from '../findings.ts';
import type { Server, Sighting } from '../observation.ts';
import type { Pattern, World } from '../observed-state.ts';
import type { GroupPlan } from './groups.ts';

/** These leave every slot with its copies, and may last. */
const NO_HINDRANCE: Reason[] = [
  'Restarting',
  'CannotDrain',
  'Rotating',
  'BadCertificates',
  'NodeLost',
];

export function patternFor({ groups }: GroupPlan, server: string): Pattern | undefined {
  return groups.find(({ name }) => name === parseServerName(server)?.group)?.pattern;
}

/**
 * Servers that were started from an older template, one failure domain after the other. One on a
 * lost node cannot be restarted, and one whose claim is deleted would lose its volume.
 */
export function outdatedServers(world: World, plan: GroupPlan): Server[] {
  const outdated = plan.servers.filter(({ name }) => {
    const pattern = patternFor(plan, name);
    const actual = world.instances.get(name)?.revision;
    if (!pattern || actual === undefined) return false;
    if (world.lost.has(name) || world.deletedVolumes.includes(name)) return false;
    return actual !== pattern.revision && actual !== pattern.formerRevision;
  });
  return outdated.sort((left, right) => (left.domain ?? '').localeCompare(right.domain ?? ''));
}

/** What must end before a server that works may be restarted. */
function hindrancesIn(findings: Finding[]): Finding[] {
  return findings.filter(
    (finding) => breaks(finding, 'Ready') && !NO_HINDRANCE.includes(finding.reason),
  );
}

/** Says what the restarts wait for, if anything. */
export function describeRestarts(names: string[], findings: Finding[]): string {
  const hindrances = hindrancesIn(findings).filter(({ reason }) => reason !== 'Settling');
  const has = (reason: Reason): boolean => hindrances.some((it) => it.reason === reason);
  let when = 'in turn';
  if (hindrances.some((finding) => breaks(finding, 'Redundant')))
    when = 'once every slot has its copies';
  else if (has('ServersNotReady')) when = 'once every server answers';
  else if (hindrances[0]) when = `once the cluster is past ${hindrances[0].reason}`;
  return `${listOf(names)} will restart ${when}`;
}

/**
 * Which of the outdated servers to restart now. `tooOld` names those that are kept out for their
 * feature level.
 */
export function planRestarts(
  world: World,
  outdated: Server[],
  sightings: ReadonlyMap<string, Sighting>,
  { findings, tooOld = [] }: { findings: Finding[]; tooOld?: string[] },
): string[] {
  const names = outdated.map(({ name }) => name);
  // These serve nothing, and the new template may be the cure for a bad image or limit.
  const broken = names.filter(
    (name) =>
      tooOld.includes(name) ||
      (world.instances.get(name)?.state === 'starting' && !sightings.get(name)?.answering),
  );
  if (broken.length > 0) return broken;
  const allRun = [...world.instances].every(
    ([name, { state }]) => state === 'running' || world.lost.has(name),
  );
  return allRun && hindrancesIn(findings).length === 0 ? names.slice(0, 1) : [];
}
