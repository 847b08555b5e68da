import { expect } from 'vitest';
import { inSyncOf, ROLES, type Table } from '../../core/cluster/table.ts';
import { ZONE_LABEL } from '../../operator/runtime/kubernetes/cluster/nodes.ts';
import type { Installation } from './installation.ts';

/** The node of each of the cluster's pods that has one. */
export async function nodesOf(
  site: Installation,
  cluster = 'demo',
): Promise<Record<string, string>> {
  const { items } = await site.get('pods', `--selector=storage.dirpath.dev/cluster=${cluster}`);
  return Object.fromEntries(
    items.flatMap(({ metadata, spec }) => (spec.nodeName ? [[metadata.name, spec.nodeName]] : [])),
  );
}

export async function tableOf(site: Installation, tier: string, cluster = 'demo'): Promise<Table> {
  return (await site.get(`mappingtable/${cluster}-${tier}`)).spec;
}

/** By where the pods really are, and not by what the tables say of them. */
export async function expectCopiesApart(site: Installation, cluster = 'demo'): Promise<void> {
  const nodes = await nodesOf(site, cluster);
  for (const tier of ROLES) {
    const { members, slots, copies } = await tableOf(site, tier, cluster);
    const nodeOf = new Map(members.map(({ id, name }) => [id, nodes[name]]));
    const counts = slots.map((slot) => new Set(inSyncOf(slot).map((id) => nodeOf.get(id))).size);
    expect([...nodeOf.values()]).not.toContain(undefined);
    expect([tier, ...new Set(counts)]).toEqual([tier, copies]);
  }
}

/** Gives each worker a zone, or none. */
export async function labelZones(
  site: Installation,
  ...zones: (string | undefined)[]
): Promise<void> {
  for (const [at, zone] of zones.entries()) {
    const label = zone ? `${ZONE_LABEL}=${zone}` : `${ZONE_LABEL}-`;
    await site.kubectl('label', '--overwrite', 'node', site.cluster.workers[at], label);
  }
}
