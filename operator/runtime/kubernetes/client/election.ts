import type { Clock } from '../../../../core/environment.ts';
import type { Api } from './api.ts';

export const ELECTION_MS = 1000;
const LEASE_SECONDS = 10;
/**
 * A leader that cannot renew steps down this long after its last renewal, well before another may
 * take over.
 */
const LEAD_MS = 7000;
const RENEW_MS = 2000;
const LEASE_NAME = 'dirpath-operator';

/**
 * Lets one operator act at a time. Safety does not rest on it: two leaders would still swap tables
 * one by one.
 */
export class Election {
  readonly #api: Pick<Api, 'get' | 'create' | 'replace'>;
  readonly #clock: Clock;
  readonly #namespace: string;
  readonly #identity: string;
  #renewedAtMs = Number.NEGATIVE_INFINITY;
  /**
   * A lease has run out when it stays unchanged by our own clock; the holder's times are not
   * compared with ours.
   */
  #seen: { version: string | undefined; atMs: number } | undefined;

  constructor(
    api: Pick<Api, 'get' | 'create' | 'replace'>,
    clock: Clock,
    namespace: string,
    identity: string,
  ) {
    this.#api = api;
    this.#clock = clock;
    this.#namespace = namespace;
    this.#identity = identity;
  }

  get leading(): boolean {
    return this.#clock.monotonicMs() - this.#renewedAtMs < LEAD_MS;
  }

  /** Takes or renews the lease if it can. Call it every `ELECTION_MS`. */
  async campaign(): Promise<void> {
    const startedAtMs = this.#clock.monotonicMs();
    if (startedAtMs - this.#renewedAtMs < RENEW_MS) return;
    const lease = await this.#api.get('Lease', this.#namespace, LEASE_NAME);
    const version = lease?.metadata?.resourceVersion;
    if (!this.#seen || this.#seen.version !== version)
      this.#seen = { version, atMs: this.#clock.monotonicMs() };
    const holder = lease?.spec?.holderIdentity;
    if (holder && holder !== this.#identity) {
      this.#renewedAtMs = Number.NEGATIVE_INFINITY;
      if (startedAtMs - this.#seen.atMs < LEASE_SECONDS * 1000) return;
    }
    await this.#write(this.#identity, version);
    this.#renewedAtMs = startedAtMs;
  }

  /** Lets a standby take over at once. */
  async resign(): Promise<void> {
    this.#renewedAtMs = Number.NEGATIVE_INFINITY;
    const lease = await this.#api.get('Lease', this.#namespace, LEASE_NAME);
    if (lease?.spec?.holderIdentity === this.#identity)
      await this.#write('', lease.metadata?.resourceVersion);
  }

  async #write(holderIdentity: string, resourceVersion: string | undefined): Promise<void> {
    // A lease's times must have six decimals.
    const renewTime = new Date(this.#clock.wallMs()).toISOString().replace('Z', '000Z');
    const objectSpec = {
      metadata: { name: LEASE_NAME, namespace: this.#namespace, resourceVersion },
      spec: { holderIdentity, leaseDurationSeconds: LEASE_SECONDS, renewTime },
    };
    await (resourceVersion === undefined
      ? this.#api.create('Lease', objectSpec)
      : this.#api.replace('Lease', objectSpec));
  }
}
