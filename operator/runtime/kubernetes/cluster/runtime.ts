import type { KubernetesObject, V1StatefulSet } from '@kubernetes/client-node';
import type { Role } from '../../../../core/cluster/table.ts';
import type { ConnectionFile } from '../../../../core/security/connection-file.ts';
import { parseServerName, serverNames } from '../../../api/names.ts';
import { ACCEPT_LOSS_ANNOTATION, type Cluster, type Pool } from '../../../api/resources.ts';
import type { Status } from '../../../api/status.ts';
import type { Finding } from '../../../plan/findings.ts';
import type { PlanEvent } from '../../../plan/observation.ts';
import type { Budget, Group, Pattern, World } from '../../../plan/observed-state.ts';
import type { KeyStore, Runtime, TableStore } from '../../../runtime.ts';
import type { Api } from '../client/api.ts';
import { Applier } from '../client/applier.ts';
import type { Caches } from '../client/caches.ts';
import { Events } from '../client/events.ts';
import type { Owner } from '../client/owner.ts';
import { Causes } from './causes.ts';
import { Expansion } from './expansion.ts';
import { isUnschedulable } from './instances.ts';
import { Inventory, labelled, nameOf } from './inventory.ts';
import { observeWorld } from './observed-state.ts';
import { Secrets } from './secrets.ts';
import { mappingTables } from './tables.ts';
import {
  APART_ANNOTATION,
  budgetOf,
  CLAIM_PREFIX,
  REVISION_ANNOTATION,
  SPARE_ANNOTATION,
  STORAGE_ANNOTATION,
  serviceOf,
  statefulSetOf,
} from './workloads.ts';

export interface Surroundings {
  api: Api;
  caches: Caches;
  image: string;
  userFromPlatform?: boolean | undefined;
}

export function patchStatus(
  api: Api,
  { kind, metadata }: Cluster | Pool,
  status: Status,
): Promise<void> {
  return api.merge(kind, metadata.namespace as string, `${metadata.name}/status`, {
    metadata: { uid: metadata.uid },
    status,
  });
}

/** Until its controller has seen a new template, a StatefulSet brings pods back from the old one. */
function isTemplateInUse({ metadata, status }: V1StatefulSet): boolean {
  return status?.observedGeneration === metadata?.generation;
}

/** Runs one cluster as StatefulSets. */
export class KubernetesRuntime implements Runtime {
  readonly tables: TableStore;
  readonly keys: KeyStore;
  readonly #around: Surroundings;
  readonly #owner: Owner;
  readonly #applier: Applier;
  readonly #secrets: Secrets;
  readonly #causes: Causes;
  readonly #expansion: Expansion;
  readonly #events: Events;
  /** As of the last `observe`. */
  #inventory: Inventory;

  constructor(around: Surroundings, owner: Owner) {
    this.#around = around;
    this.#owner = owner;
    this.tables = mappingTables(around.api, owner);
    this.#applier = new Applier(around.api, around.caches, owner);
    this.#secrets = new Secrets(around.api, owner, () => this.#checkPredecessor());
    this.keys = this.#secrets;
    this.#causes = new Causes(around.api);
    this.#expansion = new Expansion(around.api);
    this.#inventory = new Inventory(around.caches, owner);
    this.#events = new Events(around.api);
  }

  async observe(): Promise<World> {
    this.#inventory = new Inventory(this.#around.caches, this.#owner);
    return observeWorld(this.#around, this.#owner, this.#inventory, this.#causes);
  }

  async ensureGroup(group: Group): Promise<void> {
    const { caches } = this.#around;
    const owner = this.#owner;
    for (const server of serverNames(group.name, group.replicas)) {
      const claim = caches.PersistentVolumeClaim.get(owner.namespace, CLAIM_PREFIX + server);
      if (claim) owner.check('PersistentVolumeClaim', claim);
      if (claim && group.spares.includes(server)) await this.#markSpare(claim);
      await this.#applier.ensure('Service', serviceOf(owner, group, server));
    }
    const services = labelled(caches.Service, owner).filter(
      (service) => parseServerName(nameOf(service))?.group === group.name,
    );
    await this.#ensureStatefulSet(group, services.length > 0);
    for (const service of services) {
      const name = nameOf(service);
      const unused =
        (parseServerName(name)?.ordinal ?? 0) >= group.replicas &&
        !caches.Pod.get(owner.namespace, name);
      if (unused) await this.#applier.remove('Service', service);
    }
  }

  expandVolumes(group: Group): Promise<Finding[]> {
    return this.#expansion.tend(group, this.#inventory);
  }

  async restart(server: string, revision: string): Promise<boolean> {
    const { api, caches } = this.#around;
    const group = parseServerName(server)?.group ?? '';
    const pod = caches.Pod.get(this.#owner.namespace, server);
    const set = caches.StatefulSet.get(this.#owner.namespace, group);
    const seen =
      set?.spec?.template.metadata?.annotations?.[REVISION_ANNOTATION] === revision &&
      isTemplateInUse(set);
    if (
      !seen ||
      !pod ||
      pod.metadata?.deletionTimestamp ||
      pod.metadata?.annotations?.[REVISION_ANNOTATION] === revision
    )
      return false;
    await api.delete('Pod', pod);
    return true;
  }

  async deleteVolume(server: string): Promise<boolean> {
    const claim = this.#inventory.claims.get(server);
    if (!claim) {
      // Nothing else would ever end a pod on a lost node.
      await this.releaseVolume(server);
      return false;
    }
    this.#owner.check('PersistentVolumeClaim', claim);
    await this.#around.api.delete('PersistentVolumeClaim', claim, { unchanged: true });
    // A pod that has no node does not keep its claim, and only a new pod is sure to get a new one.
    if (!this.#inventory.pods.get(server)?.spec?.nodeName) await this.releaseVolume(server);
    return true;
  }

  async releaseVolume(server: string): Promise<void> {
    const pod = this.#inventory.pods.get(server);
    const isLost = this.#inventory.lossOf(server) !== undefined;
    if (!pod || (pod.metadata?.deletionTimestamp && !isLost)) return;
    // If the old process still runs somewhere, it is another member than the new one, and no slot
    // names it.
    const force = isLost && { gracePeriodSeconds: 0 };
    await this.#around.api.delete('Pod', pod, { unchanged: true, ...force });
  }

  async retainVolumes(retain: boolean): Promise<void> {
    const owner = this.#owner;
    const ensure = async (
      kind: 'Secret' | 'PersistentVolumeClaim',
      object: KubernetesObject,
    ): Promise<void> => {
      const { ownerReferences: all = [], resourceVersion } = object.metadata ?? {};
      const others = all.filter(({ uid }) => uid !== owner.uid);
      if (retain === (others.length === all.length)) return;
      this.#secrets.forget();
      const ownerReferences = retain
        ? others
        : [...others, { ...owner.reference, controller: false }];
      await this.#around.api.merge(kind, owner.namespace, nameOf(object), {
        metadata: { resourceVersion, ownerReferences },
      });
    };
    for (const claim of this.#inventory.claims.values())
      await ensure('PersistentVolumeClaim', claim);
    const secret = await this.#secrets.keySecret();
    if (secret) await ensure('Secret', secret);
  }

  limitDisruption(tier: Role, budget: Budget): Promise<void> {
    return this.#applier.ensure('PodDisruptionBudget', budgetOf(this.#owner, tier, budget));
  }

  publishConnection(connection: ConnectionFile): Promise<void> {
    return this.#secrets.publishConnection(connection);
  }

  withdrawOrder({ metadata }: Cluster & KubernetesObject): Promise<void> {
    const patch = {
      metadata: {
        resourceVersion: metadata.resourceVersion,
        annotations: { [ACCEPT_LOSS_ANNOTATION]: null },
      },
    };
    return this.#around.api.merge('DirPathCluster', this.#owner.namespace, this.#owner.name, patch);
  }

  writeStatus(resource: Cluster | Pool, status: Status): Promise<void> {
    return patchStatus(this.#around.api, resource, status);
  }

  record(event: PlanEvent): void {
    this.#events.record('DirPathCluster', this.#owner, event);
  }

  /** Servers whose volumes are about to be deleted would hand their tables to the new cluster. */
  #checkPredecessor(): void {
    for (const kind of ['PersistentVolumeClaim', 'StatefulSet', 'Service'] as const) {
      for (const object of labelled<KubernetesObject>(this.#around.caches[kind], this.#owner))
        this.#owner.check(kind, object);
    }
  }

  async #markSpare(claim: KubernetesObject): Promise<void> {
    if (claim.metadata?.annotations?.[SPARE_ANNOTATION]) return;
    await this.#around.api.merge('PersistentVolumeClaim', this.#owner.namespace, nameOf(claim), {
      metadata: { uid: claim.metadata?.uid, annotations: { [SPARE_ANNOTATION]: 'true' } },
    });
  }

  async #ensureStatefulSet(group: Group, hasServices: boolean): Promise<void> {
    const { api, caches } = this.#around;
    const existing = caches.StatefulSet.get(this.#owner.namespace, group.name);
    if (existing) this.#owner.check('StatefulSet', existing);
    if (group.pattern) {
      const storage = JSON.stringify(group.pattern.template.storage);
      // The size was raised, or the pool was deleted and made again with other storage. Claim
      // templates cannot change, but pods can be adopted.
      if (existing && existing.metadata?.annotations?.[STORAGE_ANNOTATION] !== storage)
        await this.#applier.remove('StatefulSet', existing, { propagationPolicy: 'Orphan' });
      else await this.#applyPattern(group, group.pattern);
    } else if (existing && existing.spec?.replicas !== group.replicas) {
      await api.merge('StatefulSet', this.#owner.namespace, group.name, {
        spec: { replicas: group.replicas },
      });
    } else if (existing && group.replicas === 0 && !hasServices) {
      await this.#applier.remove('StatefulSet', existing);
    }
  }

  /** A pod cannot be told that it need wait no longer, so one that waits by an old rule is remade. */
  async #applyPattern(group: Group, pattern: Pattern): Promise<void> {
    const { api, caches, userFromPlatform } = this.#around;
    const setting = { apart: this.#inventory.apartOf(group), userFromPlatform };
    await this.#applier.ensure('StatefulSet', statefulSetOf(this.#owner, group, pattern, setting));
    const set = caches.StatefulSet.get(this.#owner.namespace, group.name);
    if (!set || !isTemplateInUse(set)) return;
    const rule = set.spec?.template.metadata?.annotations?.[APART_ANNOTATION];
    for (const [server, pod] of this.#inventory.pods) {
      if (parseServerName(server)?.group !== group.name || !isUnschedulable(pod)) continue;
      if (pod.metadata?.annotations?.[APART_ANNOTATION] !== rule)
        await api.delete('Pod', pod, { unchanged: true });
    }
  }
}
