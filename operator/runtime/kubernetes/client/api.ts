import { Agent, type RequestOptions, request } from 'node:https';
import { text } from 'node:stream/consumers';
import type { KubeConfig } from '@kubernetes/client-node';
import { apiVersionOf, type Kind, type Objects, pathOf } from './kinds.ts';

const REQUEST_MS = 5000;
const LIST_MS = 60_000;
const FIELD_MANAGER = 'dirpath-operator';

export class ApiError extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

async function unlessMissing<T>(call: Promise<T>): Promise<T | undefined> {
  try {
    return await call;
  } catch (error) {
    if (error instanceof ApiError && error.status === 404) return undefined;
    throw error;
  }
}

type Selectors = { labelSelector: string } | { fieldSelector: string };

export interface Deletion {
  propagationPolicy?: 'Background' | 'Orphan';
  gracePeriodSeconds?: number;
  /** It is refused if the object has changed since it was read. */
  unchanged?: boolean;
}

export interface ObjectSpec {
  metadata: { name?: string; generateName?: string; namespace: string; [field: string]: unknown };
  [field: string]: unknown;
}

/**
 * Plain JSON calls with the client's credentials. Its generated methods have no time limit, and its
 * models drop the fields they do not know.
 */
export class Api {
  readonly #config: KubeConfig;
  readonly #agent = new Agent({ keepAlive: true });

  constructor(config: KubeConfig) {
    this.#config = config;
  }

  get<K extends Kind>(
    kind: K,
    namespace: string | undefined,
    name: string,
  ): Promise<Objects[K] | undefined> {
    return unlessMissing(this.#call('GET', pathOf(kind, namespace, name)));
  }

  list<K extends Kind>(kind: K, namespace: string | undefined, selectors: Selectors) {
    const path = `${pathOf(kind, namespace)}?${new URLSearchParams(selectors)}`;
    return this.#call<{ metadata: { resourceVersion: string }; items: Objects[K][] }>('GET', path, {
      limitMs: LIST_MS,
    });
  }

  create<K extends Kind>(kind: K, objectSpec: ObjectSpec): Promise<Objects[K]> {
    return this.#call('POST', pathOf(kind, objectSpec.metadata.namespace), {
      body: { apiVersion: apiVersionOf(kind), kind, ...objectSpec },
    });
  }

  /** A compare-and-swap on the spec's `resourceVersion`. */
  replace<K extends Kind>(kind: K, objectSpec: ObjectSpec): Promise<Objects[K]> {
    const { namespace, name } = objectSpec.metadata;
    return this.#call('PUT', pathOf(kind, namespace, name), {
      body: { apiVersion: apiVersionOf(kind), kind, ...objectSpec },
    });
  }

  /** Server-side apply: fields that an earlier spec had and this one lacks are removed. */
  apply<K extends Kind>(kind: K, objectSpec: ObjectSpec): Promise<Objects[K]> {
    const { namespace, name } = objectSpec.metadata;
    const path = `${pathOf(kind, namespace, name)}?fieldManager=${FIELD_MANAGER}&force=true`;
    return this.#call('PATCH', path, {
      body: { apiVersion: apiVersionOf(kind), kind, ...objectSpec },
      type: 'application/apply-patch+yaml',
    });
  }

  /** `name` may end in a subresource. An object that is gone needs no patch. */
  async merge(kind: Kind, namespace: string, name: string, patch: object): Promise<void> {
    await unlessMissing(
      this.#call('PATCH', pathOf(kind, namespace, name), {
        body: patch,
        type: 'application/merge-patch+json',
      }),
    );
  }

  /** Deletes this very object, and never a later one of the same name. */
  async delete(
    kind: Kind,
    { metadata }: Objects[Kind],
    { unchanged, ...options }: Deletion = {},
  ): Promise<void> {
    const { uid, resourceVersion } = metadata ?? {};
    const preconditions = unchanged ? { uid, resourceVersion } : { uid };
    const body = { preconditions, propagationPolicy: 'Background', ...options };
    await unlessMissing(
      this.#call('DELETE', pathOf(kind, metadata?.namespace, metadata?.name), { body }),
    );
  }

  async #call<T>(
    method: string,
    path: string,
    extras: { body?: object; type?: string; limitMs?: number } = {},
  ): Promise<T> {
    const { body, type = 'application/json', limitMs = REQUEST_MS } = extras;
    const payload = body ? JSON.stringify(body) : '';
    const headers = {
      accept: 'application/json',
      'content-type': type,
      'content-length': Buffer.byteLength(payload),
    };
    const options: RequestOptions = { method, headers, signal: AbortSignal.timeout(limitMs) };
    await this.#config.applyToHTTPSOptions(options);
    const url = `${this.#config.getCurrentCluster()?.server}${path}`;
    const { status, answer } = await new Promise<{ status: number; answer: string }>(
      (resolve, reject) => {
        request(url, { ...options, agent: this.#agent }, (response) => {
          text(response).then(
            (answer) => resolve({ status: response.statusCode ?? 0, answer }),
            reject,
          );
        })
          .on('error', (error) =>
            reject(new ApiError(0, `the API server does not answer: ${error.message}`)),
          )
          .end(payload);
      },
    );
    if (status < 300) return JSON.parse(answer);
    throw new ApiError(
      status,
      answer.startsWith('{') ? JSON.parse(answer).message : `${method} ${path}: status ${status}`,
    );
  }
}
