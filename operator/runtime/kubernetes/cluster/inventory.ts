import type {
  KubernetesObject,
  V1Node,
  V1PersistentVolumeClaim,
  V1Pod,
} from '@kubernetes/client-node';
import { parseServerName } from '../../../api/names.ts';
import type { Group } from '../../../plan/observed-state.ts';
import type { Cache } from '../client/cache.ts';
import type { Caches } from '../client/caches.ts';
import type { Owner } from '../client/owner.ts';
import { domainOf, isMeantFor, lossOfNode, lossOfVolume, nodesReaching } from './nodes.ts';
import { CLAIM_PREFIX } from './workloads.ts';

export const nameOf = ({ metadata }: KubernetesObject): string => metadata?.name ?? '';

export function labelled<T extends KubernetesObject>(cache: Cache<T>, owner: Owner): T[] {
  return cache.all(owner.namespace).filter((object) => owner.isLabelOn(object));
}

/** A pod or claim of the user's own may carry the cluster's label too. */
function byServer<T extends KubernetesObject>(objects: T[], prefix: string): Map<string, T> {
  const named = objects
    .filter((object) => nameOf(object).startsWith(prefix))
    .map((object) => [nameOf(object).slice(prefix.length), object] as const);
  return new Map(named.filter(([server]) => parseServerName(server)));
}

/** The pods and claims of one cluster's servers at one moment, and where they are. */
export class Inventory {
  /** Both are by server name. */
  readonly pods: Map<string, V1Pod>;
  readonly claims: Map<string, V1PersistentVolumeClaim>;
  readonly #caches: Caches;
  readonly #nodes: V1Node[];

  constructor(caches: Caches, owner: Owner) {
    this.#caches = caches;
    this.#nodes = caches.Node.all();
    this.pods = byServer(labelled(caches.Pod, owner), '');
    this.claims = byServer(labelled(caches.PersistentVolumeClaim, owner), CLAIM_PREFIX);
  }

  domainOf(server: string): string | undefined {
    const name = this.pods.get(server)?.spec?.nodeName;
    return name ? domainOf(name, this.#caches.Node.get('', name)) : undefined;
  }

  /** Why the server cannot run, if a node is the cause. */
  lossOf(server: string): string | undefined {
    const name = this.pods.get(server)?.spec?.nodeName;
    if (name) return lossOfNode(name, this.#caches.Node.get('', name));
    return lossOfVolume(this.#nodesReaching(server));
  }

  /**
   * The servers that the scheduler is to keep from all sharing one node. It is asked for nothing
   * that it could never give: a second node where the group has one, or a move of volumes that are
   * all tied to the same node, as they are in a cluster that began with one.
   */
  apartOf({ apart, pattern }: Group): string[] {
    const meant = this.#nodes.filter((node) => isMeantFor(pattern?.template.scheduling, node));
    if (apart.length < 2 || meant.length < 2) return [];
    const [home, ...others] = this.#nodesReaching(apart[0] as string) ?? [];
    const isTiedThere = (server: string): boolean => {
      const reaching = this.#nodesReaching(server);
      return reaching?.length === 1 && reaching[0] === home;
    };
    return home && others.length === 0 && apart.every(isTiedThere) ? [] : apart;
  }

  #nodesReaching(server: string): V1Node[] | undefined {
    const { metadata, spec } = this.claims.get(server) ?? {};
    if (!spec?.volumeName || metadata?.deletionTimestamp) return undefined;
    return nodesReaching(this.#caches.PersistentVolume.get('', spec.volumeName), this.#nodes);
  }
}
