import { clusterLevelOf } from '../../core/cluster/feature-level.ts';
import { ROLES, tablesNewerThan } from '../../core/cluster/table.ts';
import { type Finding, listOf } from '../plan/findings.ts';
import type { Server } from '../plan/observation.ts';
import type { World } from '../plan/observed-state.ts';
import { assessTier } from '../plan/recovery/health.ts';
import type { GroupPlan } from '../plan/servers/groups.ts';
import { type LostFor, outlookOf } from '../plan/servers/replacement.ts';
import { describeRestarts } from '../plan/servers/rollout.ts';
import type { ClusterAssessment } from '../plan/servers/status.ts';
import type { TableLoop } from './tables/table-loop.ts';

/** Gathers the findings of all tiers and servers. */
export function assessCluster(
  world: World,
  plan: GroupPlan,
  { outdated, lostFor }: { outdated: Server[]; lostFor: LostFor },
  loop: TableLoop,
): ClusterAssessment {
  const sightings = loop.monitor.sightings();
  const servers = plan.servers.map((server) => ({
    ...server,
    answering: sightings.get(server.name)?.answering ?? false,
  }));
  const result: ClusterAssessment = {
    findings: [],
    servers,
    tables: loop.tables,
    tiers: {},
    serving: true,
  };

  for (const tier of ROLES) {
    const note = (reason: Finding['reason'], message: string): unknown =>
      result.findings.push({ reason, message, tier });
    const own = servers.filter(({ role }) => role === tier);
    const controller = loop.controllers[tier];
    const table = loop.tables[tier];
    if (controller.obstacle) result.findings.push({ ...controller.obstacle, tier });

    for (const { name } of own) {
      const outlook = outlookOf(world, lostFor, { name, hasTable: table !== undefined });
      if (outlook) result.findings.push({ ...outlook, tier });
    }
    const absent = own
      .filter(({ name, answering }) => !answering && !lostFor.has(name))
      .map(({ name, pool }) => {
        const group = world.groups.find((it) => it.role === tier && it.pool === pool);
        const cause = (world.instances.get(name) ?? group)?.problem ?? loop.monitor.failureOf(name);
        return cause ? `${name} (${cause})` : name;
      });
    if (absent.length > 0) note('ServersNotReady', `no answer from ${listOf(absent)}`);

    if (!table) {
      const kind = tier === 'mds' ? 'MdsPool' : 'OsdPool';
      if (!own.some(({ wanted }) => wanted))
        note('NoServers', `there are no ${tier} servers; apply an ${kind} with replicas`);
      else
        note('WaitingForServers', controller.obstacle?.message ?? 'waiting for the first tables');
      result.serving = false;
      continue;
    }
    const health = assessTier(loop.observe(tier), table);
    result.tiers[tier] = health;
    result.findings.push(...health.findings);
    const informed = own.every(({ name, answering }) => {
      const report = sightings.get(name)?.report;
      if (!answering || !report || (report.cluster ?? table.cluster) !== table.cluster) return true;
      return tablesNewerThan(loop.tables, report.versions).length === 0;
    });
    result.serving &&= health.serving && informed;
    if (!health.serving || !informed || !controller.isSettled())
      note('Settling', `the ${tier} servers are taking up a change`);
  }

  if (ROLES.every((tier) => loop.tables[tier])) {
    const { required, obstacle } = loop.levels();
    result.featureLevel = clusterLevelOf(loop.tables);
    if (obstacle) result.findings.push(obstacle);
    else if (result.featureLevel < required) {
      result.findings.push({ reason: 'Settling', message: `feature level ${required} is next` });
      // So the first client of a new cluster finds it at its level.
      result.serving = false;
    }
  }

  for (const [name, { state }] of world.instances) {
    // No kubelet is left to end a pod on a lost node.
    if (world.lost.has(name)) continue;
    if (state !== 'stopping' && servers.some((server) => server.name === name)) continue;
    result.findings.push({ reason: 'Settling', message: `${name} is stopping` });
  }
  for (const tier of ROLES) {
    const names = outdated.filter(({ role }) => role === tier).map(({ name }) => name);
    if (names.length === 0) continue;
    const message = describeRestarts(names, result.findings);
    result.findings.push({ reason: 'Restarting', message, tier });
  }
  return result;
}
