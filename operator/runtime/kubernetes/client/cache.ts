import type { KubernetesObject } from '@kubernetes/client-node';
import { backoffMs, type Environment, type Logger, sleep } from '../../../../core/environment.ts';
import { messageOf } from '../../../../core/errors.ts';

const RELIST_MS = 10 * 60_000;
const MAX_BACKOFF_MS = 10_000;
/** Makes the first delay about a quarter of a second. */
const FIRST_ATTEMPT = 7;
const MIN_WATCH_MS = 1000;

export interface Source<T> {
  list(): Promise<{ metadata: { resourceVersion: string }; items: T[] }>;
  /** Resolves when the server ends the watch, which it does regularly. */
  watch(resourceVersion: string, changed: (type: string, object: T) => void): Promise<void>;
}

const keyOf = ({ metadata }: KubernetesObject): string =>
  `${metadata?.namespace ?? ''}/${metadata?.name}`;

/**
 * The objects of one kind, kept current by a watch. Unlike the client's informer, it outlasts every
 * failure.
 */
export class Cache<T extends KubernetesObject> {
  /** False until the first list: an empty cache would look as if everything had been deleted. */
  filled = false;
  #objects = new Map<string, T>();
  #stopped = false;

  get(namespace: string, name: string): T | undefined {
    return this.#objects.get(`${namespace}/${name}`);
  }

  all(namespace?: string): T[] {
    return [...this.#objects.values()].filter(
      ({ metadata }) => namespace === undefined || metadata?.namespace === namespace,
    );
  }

  stop(): void {
    this.#stopped = true;
  }

  /** Resolves only after `stop`. */
  async follow(source: Source<T>, environment: Environment, logger: Logger): Promise<void> {
    const { clock } = environment;
    let failures = 0;
    while (!this.#stopped) {
      try {
        const { metadata, items } = await source.list();
        this.#objects = new Map(items.map((object) => [keyOf(object), object]));
        this.filled = true;
        let version = metadata.resourceVersion;
        const relistAt = clock.monotonicMs() + RELIST_MS;
        while (!this.#stopped && clock.monotonicMs() < relistAt) {
          const pause = sleep(clock, MIN_WATCH_MS);
          version = await this.#watch(source, version);
          failures = 0;
          await pause;
        }
      } catch (error) {
        logger.warn({ reason: messageOf(error) }, 'a watch failed');
        await sleep(clock, backoffMs(environment, FIRST_ATTEMPT + failures++, MAX_BACKOFF_MS));
      }
    }
  }

  async #watch(source: Source<T>, from: string): Promise<string> {
    let version = from;
    let failure: unknown;
    await source.watch(from, (type, object) => {
      // The server sends "410 Gone" as an event, and then ends the watch as if nothing were wrong.
      if (type === 'ERROR')
        failure = (object as { message?: string }).message ?? 'the watch reported an error';
      else version = object.metadata?.resourceVersion ?? version;
      if (type === 'DELETED') this.#objects.delete(keyOf(object));
      if (type === 'ADDED' || type === 'MODIFIED') this.#objects.set(keyOf(object), object);
    });
    if (failure) throw failure;
    return version;
  }
}
