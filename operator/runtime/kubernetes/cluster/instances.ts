import type { V1Pod } from '@kubernetes/client-node';
import type { Instance } from '../../../plan/observed-state.ts';
import type { Api } from '../client/api.ts';
import { REVISION_ANNOTATION, ZONE_LABEL } from './workloads.ts';

const REREAD_MS = 10 * 60_000;

/** The failure domains of the nodes that run servers. */
export class Domains {
  readonly #api: Api;
  readonly #known = new Map<string, { domain: string; atMs: number }>();

  constructor(api: Api) {
    this.#api = api;
  }

  async of(pods: V1Pod[]): Promise<ReadonlyMap<string, { domain: string }>> {
    const nodes = new Set(pods.flatMap(({ spec }) => spec?.nodeName ?? []));
    for (const node of this.#known.keys()) if (!nodes.has(node)) this.#known.delete(node);
    for (const node of nodes) {
      if (performance.now() - (this.#known.get(node)?.atMs ?? Number.NEGATIVE_INFINITY) < REREAD_MS)
        continue;
      const zone = (await this.#api.get('Node', undefined, node))?.metadata?.labels?.[ZONE_LABEL];
      this.#known.set(node, { domain: zone ? `${zone}/${node}` : node, atMs: performance.now() });
    }
    return this.#known;
  }
}

function problemOf({ status }: V1Pod): string | undefined {
  const scheduled = status?.conditions?.find(({ type }) => type === 'PodScheduled');
  if (scheduled?.status === 'False') return scheduled.message;
  const [container] = status?.containerStatuses ?? [];
  if (container?.ready) return undefined;
  const ended = container?.state?.terminated ?? container?.lastState?.terminated;
  const lastLine = ended?.message?.trim().split('\n').at(-1);
  return lastLine?.startsWith('dirpath: ')
    ? lastLine
    : (container?.state?.waiting?.reason ?? ended?.reason);
}

export function instanceOf(pod: V1Pod, domain: string | undefined): Instance {
  const liveState = pod.status?.containerStatuses?.[0]?.ready ? 'running' : 'starting';
  return {
    revision: pod.metadata?.annotations?.[REVISION_ANNOTATION] ?? '',
    state: pod.metadata?.deletionTimestamp ? 'stopping' : liveState,
    domain,
    problem: problemOf(pod),
  };
}
