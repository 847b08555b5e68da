import type {
  V1Node,
  V1NodeSelectorRequirement,
  V1PersistentVolume,
  V1Taint,
  V1Toleration,
} from '@kubernetes/client-node';
import type { Template } from '../../../plan/observed-state.ts';

export const ZONE_LABEL = 'topology.kubernetes.io/zone';

/** Kubernetes sets these while a node is starting, cordoned, short of something or unreachable. */
const PASSING_TAINT = /^node\.(cloudprovider\.)?kubernetes\.io\//;

export function isReady({ status }: V1Node): boolean {
  return status?.conditions?.some((it) => it.type === 'Ready' && it.status === 'True') ?? false;
}

export function domainOf(name: string, node: V1Node | undefined): string {
  const zone = node?.metadata?.labels?.[ZONE_LABEL];
  return zone ? `${zone}/${name}` : name;
}

function holds({ operator, values = [] }: V1NodeSelectorRequirement, value?: string): boolean {
  switch (operator) {
    case 'In':
      return value !== undefined && values.includes(value);
    case 'NotIn':
      return value === undefined || !values.includes(value);
    case 'Exists':
      return value !== undefined;
    case 'DoesNotExist':
      return value === undefined;
    case 'Gt':
      return Number(value) > Number(values[0]);
    case 'Lt':
      return Number(value) < Number(values[0]);
    default:
      // A volume that we do not understand must not count as lost.
      return true;
  }
}

/** The nodes that can use the volume, or nothing if it is tied to none. */
export function nodesReaching(
  volume: V1PersistentVolume | undefined,
  nodes: V1Node[],
): V1Node[] | undefined {
  const terms = volume?.spec?.nodeAffinity?.required?.nodeSelectorTerms;
  if (!terms) return undefined;
  return nodes.filter(({ metadata }) =>
    terms.some(
      ({ matchExpressions = [], matchFields = [] }) =>
        matchExpressions.every((it) => holds(it, metadata?.labels?.[it.key])) &&
        matchFields.every((it) => holds(it, metadata?.name)),
    ),
  );
}

function tolerates({ key, operator, value = '', effect }: V1Toleration, taint: V1Taint): boolean {
  if (effect && effect !== taint.effect) return false;
  if (operator === 'Exists') return !key || key === taint.key;
  return key === taint.key && value === (taint.value ?? '');
}

/** Whether the node is meant for such pods, even if it takes none at the moment. */
export function isMeantFor(
  scheduling: Template['scheduling'],
  { metadata, spec }: V1Node,
): boolean {
  const { nodeSelector = {}, tolerations = [] } = scheduling ?? {};
  const repels = (taint: V1Taint): boolean =>
    taint.effect !== 'PreferNoSchedule' &&
    !PASSING_TAINT.test(taint.key) &&
    !tolerations.some((toleration) => tolerates(toleration, taint));
  return (
    Object.entries(nodeSelector).every(([key, value]) => metadata?.labels?.[key] === value) &&
    !spec?.taints?.some(repels)
  );
}

/** Why a pod on this node cannot run, if the node is the cause. */
export function lossOfNode(name: string, node: V1Node | undefined): string | undefined {
  if (!node) return `node ${name} is gone`;
  return isReady(node) ? undefined : `node ${name} is not ready`;
}

/** The same for a volume that only these nodes can use. */
export function lossOfVolume(reaching: V1Node[] | undefined): string | undefined {
  if (!reaching || reaching.some(isReady)) return undefined;
  const [only, ...others] = reaching;
  if (!only) return 'the node of its volume is gone';
  if (others.length > 0) return 'no node that can use its volume is ready';
  return lossOfNode(only.metadata?.name ?? '', only);
}
