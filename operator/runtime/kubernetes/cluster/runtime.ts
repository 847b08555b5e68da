import type { KubernetesObject } from '@kubernetes/client-node';
import type { Role } from '../../../../core/cluster/table.ts';
import type { ConnectionFile } from '../../../../core/security/connection-file.ts';
import { parseServerName, serverName } from '../../../api/names.ts';
import { ACCEPT_LOSS_ANNOTATION, type Cluster, type Pool } from '../../../api/resources.ts';
import type { Status } from '../../../api/status.ts';
import type { PlanEvent } from '../../../plan/observation.ts';
import type { Group, World } from '../../../plan/observed-state.ts';
import type { KeyStore, Runtime, TableStore } from '../../../runtime.ts';
import type { Api } from '../client/api.ts';
import { Applier } from '../client/applier.ts';
import type { Caches } from '../client/caches.ts';
import { Events } from '../client/events.ts';
import type { Owner } from '../client/owner.ts';
import { Domains } from './instances.ts';
import { labelled, nameOf, observeWorld } from './observed-state.ts';
import { Secrets } from './secrets.ts';
import { mappingTables } from './tables.ts';
import {
  budgetOf,
  CLAIM_PREFIX,
  REVISION_ANNOTATION,
  STORAGE_ANNOTATION,
  serviceOf,
  statefulSetOf,
} from './workloads.ts';

export interface Surroundings {
  api: Api;
  caches: Caches;
  image: string;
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

/**
 * Runs one cluster as StatefulSets. It never deletes a volume: only the garbage collector does, if
 * the spec asks.
 */
export class KubernetesRuntime implements Runtime {
  readonly tables: TableStore;
  readonly keys: KeyStore;
  readonly #around: Surroundings;
  readonly #owner: Owner;
  readonly #applier: Applier;
  readonly #secrets: Secrets;
  readonly #domains: Domains;
  readonly #events: Events;

  constructor(around: Surroundings, owner: Owner) {
    this.#around = around;
    this.#owner = owner;
    this.tables = mappingTables(around.api, owner);
    this.#applier = new Applier(around.api, around.caches, owner);
    this.#secrets = new Secrets(around.api, owner, () => this.#checkPredecessor());
    this.keys = this.#secrets;
    this.#domains = new Domains(around.api);
    this.#events = new Events(around.api);
  }

  observe(): Promise<World> {
    return observeWorld(this.#around.caches, this.#owner, this.#domains, this.#around.image);
  }

  async ensureGroup(group: Group): Promise<void> {
    const { caches } = this.#around;
    const owner = this.#owner;
    for (let ordinal = 0; ordinal < group.replicas; ordinal++) {
      const server = serverName(group.name, ordinal);
      const claim = caches.PersistentVolumeClaim.get(owner.namespace, CLAIM_PREFIX + server);
      if (claim) owner.check('PersistentVolumeClaim', claim);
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

  async restart(server: string, revision: string): Promise<boolean> {
    const { api, caches } = this.#around;
    const group = parseServerName(server)?.group ?? '';
    const pod = caches.Pod.get(this.#owner.namespace, server);
    const { metadata, spec, status } = caches.StatefulSet.get(this.#owner.namespace, group) ?? {};
    // Until the StatefulSet's controller has seen the new template, it would bring the old pod
    // back.
    const seen =
      spec?.template.metadata?.annotations?.[REVISION_ANNOTATION] === revision &&
      status?.observedGeneration === metadata?.generation;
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
    for (const claim of labelled(this.#around.caches.PersistentVolumeClaim, owner)) {
      // A claim of the user's own may carry the cluster's label too.
      if (nameOf(claim).startsWith(CLAIM_PREFIX) && parseServerName(nameOf(claim)))
        await ensure('PersistentVolumeClaim', claim);
    }
    const secret = await this.#secrets.keySecret();
    if (secret) await ensure('Secret', secret);
  }

  allowDisruption(tier: Role, allowed: boolean): Promise<void> {
    return this.#applier.ensure('PodDisruptionBudget', budgetOf(this.#owner, tier, allowed));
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

  async #ensureStatefulSet(group: Group, hasServices: boolean): Promise<void> {
    const { api, caches } = this.#around;
    const existing = caches.StatefulSet.get(this.#owner.namespace, group.name);
    if (existing) this.#owner.check('StatefulSet', existing);
    if (group.pattern) {
      const storage = JSON.stringify(group.pattern.template.storage);
      // A pool was deleted and made again with other storage. Claim templates cannot change, but
      // pods can be adopted.
      if (existing && existing.metadata?.annotations?.[STORAGE_ANNOTATION] !== storage)
        await this.#applier.remove('StatefulSet', existing, 'Orphan');
      else
        await this.#applier.ensure('StatefulSet', statefulSetOf(this.#owner, group, group.pattern));
    } else if (existing && existing.spec?.replicas !== group.replicas) {
      await api.merge('StatefulSet', this.#owner.namespace, group.name, {
        spec: { replicas: group.replicas },
      });
    } else if (existing && group.replicas === 0 && !hasServices) {
      await this.#applier.remove('StatefulSet', existing);
    }
  }
}
