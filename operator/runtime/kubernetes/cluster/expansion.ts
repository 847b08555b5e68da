import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { bytesOf } from '../../../../core/quantity.ts';
import { serverNames } from '../../../api/names.ts';
import { type Finding, listOf } from '../../../plan/findings.ts';
import type { Group } from '../../../plan/observed-state.ts';
import { type Api, ApiError } from '../client/api.ts';
import { type Inventory, nameOf } from './inventory.ts';

/** The class may have been changed to allow it. */
const RETRY_MS = 15_000;
const REFUSALS = [403, 422];

const isBelow = (quantity: string | undefined, size: string): boolean =>
  (bytesOf(quantity) ?? Number.POSITIVE_INFINITY) < (bytesOf(size) ?? Number.POSITIVE_INFINITY);

function awaitsRestart({ status }: V1PersistentVolumeClaim): boolean {
  return status?.conditions?.some(({ type }) => type === 'FileSystemResizePending') ?? false;
}

/** Raises the servers' claims to the size in their spec. */
export class Expansion {
  readonly #api: Pick<Api, 'merge'>;
  /** By group, whose claims have one class. */
  readonly #refusals = new Map<string, { message: string; atMs: number }>();

  constructor(api: Pick<Api, 'merge'>) {
    this.#api = api;
  }

  async tend(group: Group, { claims }: Pick<Inventory, 'claims'>): Promise<Finding[]> {
    const size = String(group.pattern?.template.storage.size ?? 0);
    const small = serverNames(group.name, group.replicas)
      .flatMap((server) => claims.get(server) ?? [])
      .filter(({ metadata, status }) => !metadata?.deletionTimestamp && status?.phase === 'Bound')
      .filter(({ status }) => isBelow(status?.capacity?.storage, size));
    const unasked = small.filter(({ spec }) => isBelow(spec?.resources?.requests?.storage, size));
    const refusal = await this.#ask(group.name, unasked, size);
    if (small.length === 0) return [];

    const tier = group.role;
    if (refusal !== undefined) {
      const remedy = 'let the class allow expansion, or move to a new pool';
      const message = `${listOf(unasked.map(nameOf))} cannot grow to ${size} (${refusal}); ${remedy}`;
      return [{ reason: 'CannotExpand', message, tier }];
    }
    const hint = small.some(awaitsRestart) ? '; if this lasts, set restartedAt' : '';
    const message = `expanding ${listOf(small.map(nameOf))} to ${size}${hint}`;
    return [{ reason: 'Expanding', message, tier }];
  }

  /** Resolves with the API server's reason, if it refuses. */
  async #ask(
    group: string,
    claims: V1PersistentVolumeClaim[],
    storage: string,
  ): Promise<string | undefined> {
    const known = claims.length > 0 ? this.#refusals.get(group) : undefined;
    if (known && performance.now() - known.atMs < RETRY_MS) return known.message;
    this.#refusals.delete(group);
    for (const { metadata: { namespace = '', name = '', uid } = {} } of claims) {
      const patch = { metadata: { uid }, spec: { resources: { requests: { storage } } } };
      try {
        await this.#api.merge('PersistentVolumeClaim', namespace, name, patch);
      } catch (error) {
        if (!(error instanceof ApiError && REFUSALS.includes(error.status))) throw error;
        this.#refusals.set(group, { message: error.message, atMs: performance.now() });
      }
    }
    return this.#refusals.get(group)?.message;
  }
}
