import type { CoreV1Event, KubernetesObject } from '@kubernetes/client-node';
import { Limiter } from '../../../../core/concurrency.ts';
import type { Api } from '../client/api.ts';

/** Most pods and claims that wait are done before they are first looked up. */
const FIRST_READ_MS = 5000;
const REREAD_MS = 10_000;
const MAX_QUEUED = 16;

function timeOf({ series, lastTimestamp, eventTime }: CoreV1Event): number {
  return Date.parse(String(series?.lastObservedTime ?? lastTimestamp ?? eventTime)) || 0;
}

/** A claim that no volume fits gets only a normal Event. */
export function causeIn(events: CoreV1Event[]): string | undefined {
  const latest = [...events].sort((left, right) => timeOf(left) - timeOf(right)).at(-1);
  return latest?.type === 'Warning' || latest?.reason === 'FailedBinding'
    ? latest.message
    : undefined;
}

/**
 * Why objects are stuck, where Kubernetes says so only in their Events. Those are read in the
 * background, so that no pass waits for them.
 */
export class Causes {
  readonly #api: Api;
  readonly #queue = new Limiter(1, MAX_QUEUED);
  readonly #known = new Map<string, { cause?: string | undefined; dueAtMs: number }>();
  readonly #asked = new Set<string>();

  constructor(api: Api) {
    this.#api = api;
  }

  of({ metadata: { namespace, uid = '' } = {} }: KubernetesObject): string | undefined {
    const entry = this.#known.get(uid) ?? { dueAtMs: performance.now() + FIRST_READ_MS };
    this.#known.set(uid, entry);
    this.#asked.add(uid);
    if (performance.now() < entry.dueAtMs) return entry.cause;
    entry.dueAtMs = Number.POSITIVE_INFINITY;
    this.#queue
      .run(async () => {
        const fieldSelector = `involvedObject.uid=${uid}`;
        entry.cause = causeIn((await this.#api.list('Event', namespace, { fieldSelector })).items);
      })
      // The status then has what the object itself says.
      .catch(() => {})
      .finally(() => {
        entry.dueAtMs = performance.now() + REREAD_MS;
      });
    return entry.cause;
  }

  /** Forgets the objects that were not asked about since the last call. */
  sweep(): void {
    for (const uid of this.#known.keys()) if (!this.#asked.has(uid)) this.#known.delete(uid);
    this.#asked.clear();
  }
}
