// biome-ignore-all lint/suspicious/noExplicitAny: objects of any kind
import { randomUUID } from 'node:crypto';
import { ApiError } from '../../operator/runtime/kubernetes/client/api.ts';

function merged(target: any, patch: any): any {
  if (typeof patch !== 'object' || Array.isArray(patch)) return patch;
  return {
    ...target,
    ...Object.fromEntries(
      Object.keys(patch).map((key) => [key, merged(target?.[key], patch[key])]),
    ),
  };
}

/**
 * Versions, finalizers and ownership, so that a provisioner can be stopped between any two calls.
 */
export class ApiServer {
  readonly #objects = new Map<string, any>();
  #version = 0;

  all(kind: string): any[] {
    return [...this.#objects.values()].filter((object) => object.kind === kind);
  }

  find(kind: string, name: string): any {
    return this.#objects.get(`${kind} ${name}`);
  }

  async get(kind: string, _: string, name: string): Promise<any> {
    return this.find(kind, name);
  }

  async create(kind: string, objectSpec: any): Promise<any> {
    if (this.find(kind, objectSpec.metadata.name)) throw new ApiError(409, 'it exists');
    return this.#store({
      ...objectSpec,
      kind,
      metadata: { uid: randomUUID(), ...objectSpec.metadata },
    });
  }

  async apply(kind: string, objectSpec: any): Promise<any> {
    return this.#store({ ...objectSpec, kind });
  }

  async merge(kind: string, _: string, name: string, patch: any): Promise<void> {
    const object = this.find(kind, name.replace('/status', ''));
    if (!object) return;
    const { resourceVersion = object.metadata.resourceVersion } = patch.metadata ?? {};
    if (resourceVersion !== object.metadata.resourceVersion)
      throw new ApiError(409, 'it has changed');
    this.#store(merged(object, patch));
  }

  delete(kind: string, { metadata }: any): Promise<void> {
    return this.merge(kind, '', metadata.name, { metadata: { deletionTimestamp: 'now' } });
  }

  #store(objectSpec: any): any {
    const object = merged(objectSpec, { metadata: { resourceVersion: String(++this.#version) } });
    const { name, uid, deletionTimestamp, finalizers } = object.metadata;
    this.#objects.set(`${object.kind} ${name}`, object);
    if (!deletionTimestamp || finalizers?.length) return object;
    for (const [key, other] of this.#objects) {
      if (other === object || (uid && other.metadata.ownerReferences?.[0].uid === uid))
        this.#objects.delete(key);
    }
    return object;
  }
}
