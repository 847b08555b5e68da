import type { Clock, Logger } from '../../../../core/environment.ts';
import { DirPathError, messageOf } from '../../../../core/errors.ts';
import { generateToken, TOKEN_PATTERN } from '../../../page/token.ts';
import type { Api } from '../client/api.ts';
import type { Owner } from '../client/owner.ts';

const REREAD_MS = 30_000;
const RETRY_MS = 2000;

/**
 * The token of one cluster's status page. It is read on a timer, so no visitor can cause a call to
 * the API server.
 */
export class PageSecret {
  /** It stays valid while the API server is away, which is when the page is wanted. */
  token: string | undefined;
  readonly #api: Pick<Api, 'get' | 'create'>;
  readonly #owner: Owner;
  readonly #clock: Clock;
  readonly #logger: Logger;
  #dueAtMs = Number.NEGATIVE_INFINITY;
  #lastFailure: string | undefined;

  constructor(api: Pick<Api, 'get' | 'create'>, owner: Owner, clock: Clock, logger: Logger) {
    this.#api = api;
    this.#owner = owner;
    this.#clock = clock;
    this.#logger = logger;
  }

  /** A Secret that was deleted is made again with a new token. Never rejects. */
  async refreshIfDue(): Promise<void> {
    if (this.#clock.monotonicMs() < this.#dueAtMs) return;
    this.#dueAtMs = Number.POSITIVE_INFINITY;
    const reason = await this.#read().then(() => undefined, messageOf);
    if (reason !== undefined && reason !== this.#lastFailure)
      this.#logger.warn({ reason }, 'cannot get the token of the status page');
    this.#lastFailure = reason;
    this.#dueAtMs = this.#clock.monotonicMs() + (reason === undefined ? REREAD_MS : RETRY_MS);
  }

  async #read(): Promise<void> {
    const name = `${this.#owner.name}-page`;
    let secret = await this.#api.get('Secret', this.#owner.namespace, name);
    this.token = undefined;
    secret ??= await this.#api.create('Secret', {
      metadata: this.#owner.metadata(name),
      data: { token: Buffer.from(generateToken()).toString('base64') },
    });
    this.#owner.check('Secret', secret);
    const token = Buffer.from(secret.data?.token ?? '', 'base64')
      .toString()
      .trim();
    if (!TOKEN_PATTERN.test(token)) {
      const rule = 'must be 32 to 256 letters, digits, hyphens and underscores';
      throw new DirPathError(
        'EINVAL',
        `the token in Secret ${name} ${rule}; delete the Secret to get a new one`,
      );
    }
    this.token = token;
  }
}
