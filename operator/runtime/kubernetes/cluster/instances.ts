import type { V1PersistentVolumeClaim, V1Pod, V1PodCondition } from '@kubernetes/client-node';
import type { Instance } from '../../../plan/observed-state.ts';
import type { Causes } from './causes.ts';
import { REVISION_ANNOTATION } from './workloads.ts';

const NO_CLASS = /storageclass.* not found|no storage class is set/;
const NO_FREE_NODE = /topology spread constraints/;

function claimProblem(cause: string): string {
  const remedy = NO_CLASS.test(cause)
    ? '; create the class, or delete this resource and its claims and name another'
    : '';
  return `its claim is pending: ${cause}${remedy}`;
}

function schedulingProblem(message = ''): string {
  if (!NO_FREE_NODE.test(message)) return message;
  const remedy = 'make room on another node, or set waitForFreeNode to false';
  return `it waits for a free node, or every copy would be on one; ${remedy}: ${message}`;
}

function refusalOf({ status }: V1Pod): V1PodCondition | undefined {
  return status?.conditions?.find((it) => it.type === 'PodScheduled' && it.status === 'False');
}

export const isUnschedulable = (pod: V1Pod): boolean => refusalOf(pod) !== undefined;

function problemOf(
  pod: V1Pod,
  claim: V1PersistentVolumeClaim | undefined,
  causes: Pick<Causes, 'of'>,
): string | undefined {
  const { status } = pod;
  const claimCause = claim && !claim.spec?.volumeName ? causes.of(claim) : undefined;
  if (claimCause) return claimProblem(claimCause);
  if (isUnschedulable(pod)) return schedulingProblem(refusalOf(pod)?.message);
  const [container] = status?.containerStatuses ?? [];
  if (container?.ready) return undefined;
  const ended = container?.state?.terminated ?? container?.lastState?.terminated;
  const lastLine = ended?.message?.trim().split('\n').at(-1);
  if (lastLine?.startsWith('dirpath: ')) return lastLine;
  const reason = container?.state?.waiting?.reason ?? ended?.reason;
  // That is all that a pod says of a volume that cannot be attached or mounted.
  return reason === 'ContainerCreating' ? (causes.of(pod) ?? reason) : reason;
}

export function instanceOf(
  pod: V1Pod,
  claim: V1PersistentVolumeClaim | undefined,
  domain: string | undefined,
  causes: Pick<Causes, 'of'>,
): Instance {
  const liveState = pod.status?.containerStatuses?.[0]?.ready ? 'running' : 'starting';
  return {
    revision: pod.metadata?.annotations?.[REVISION_ANNOTATION] ?? '',
    state: pod.metadata?.deletionTimestamp ? 'stopping' : liveState,
    domain,
    problem: problemOf(pod, claim, causes),
  };
}
