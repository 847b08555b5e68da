import { Limiter } from '../../../../core/concurrency.ts';
import type { PlanEvent } from '../../../plan/observation.ts';
import type { Api } from './api.ts';
import { apiVersionOf, type Kind } from './kinds.ts';

const MAX_QUEUED_EVENTS = 100;

/** Writes Events in the background. One that fails is dropped, since it is in the log too. */
export class Events {
  readonly #api: Api;
  readonly #queue = new Limiter(1, MAX_QUEUED_EVENTS);

  constructor(api: Api) {
    this.#api = api;
  }

  record(
    kind: Kind,
    { namespace, name, uid }: { namespace?: string; name: string; uid: string },
    event: PlanEvent,
  ): void {
    const now = new Date().toISOString();
    const objectSpec = {
      // Kubernetes keeps those of objects that are in no namespace in the default one.
      metadata: { generateName: `${name}.`, namespace: namespace ?? 'default' },
      involvedObject: { apiVersion: apiVersionOf(kind), kind, uid, namespace, name },
      source: { component: 'dirpath-operator' },
      ...event,
      count: 1,
      firstTimestamp: now,
      lastTimestamp: now,
    };
    this.#queue.run(() => this.#api.create('Event', objectSpec)).catch(() => {});
  }
}
