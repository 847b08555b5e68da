import type { KubernetesObject } from '@kubernetes/client-node';
import type { Api, Deletion, ObjectSpec } from './api.ts';
import type { Caches } from './caches.ts';
import type { Owner } from './owner.ts';

type Applied = 'StatefulSet' | 'Service' | 'PodDisruptionBudget';

/** Changes with the spec, and not with the status where the kind tells them apart. */
function stampOf({ metadata }: KubernetesObject): string {
  return `${metadata?.uid} ${metadata?.generation ?? metadata?.resourceVersion}`;
}

/**
 * Applies an object when our spec of it has changed or someone else has changed the object, and
 * otherwise writes nothing.
 */
export class Applier {
  readonly #api: Api;
  readonly #caches: Caches;
  readonly #owner: Owner;
  readonly #applied = new Map<string, { text: string; stamp: string }>();

  constructor(api: Api, caches: Caches, owner: Owner) {
    this.#api = api;
    this.#caches = caches;
    this.#owner = owner;
  }

  async ensure(kind: Applied, objectSpec: ObjectSpec): Promise<void> {
    const { namespace, name = '' } = objectSpec.metadata;
    const text = JSON.stringify(objectSpec);
    const applied = this.#applied.get(`${kind} ${name}`);
    const cached = this.#caches[kind].get(namespace, name);
    if (cached && applied?.text === text && applied.stamp === stampOf(cached)) return;
    // The cache holds only objects with our label, and a stranger's must not be taken over.
    const existing = cached ?? (await this.#api.get(kind, namespace, name));
    if (existing) this.#owner.check(kind, existing);
    this.#applied.set(`${kind} ${name}`, {
      text,
      stamp: stampOf(await this.#api.apply(kind, objectSpec)),
    });
  }

  async remove(kind: Applied, object: KubernetesObject, deletion?: Deletion): Promise<void> {
    if (!object.metadata?.deletionTimestamp) await this.#api.delete(kind, object, deletion);
    this.#applied.delete(`${kind} ${object.metadata?.name}`);
  }
}
