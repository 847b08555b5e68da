import type { Clock, TlsIdentity, TlsSession } from '../environment.ts';
import { DirPathError } from '../errors.ts';
import { clusterKeyOf, generationsOf, type Keyring } from '../security/keyring.ts';
import { type Claims, parseClaims, secretOf } from '../security/keys.ts';
import { authorityName } from '../security/tls.ts';

const REMEDY = 'use the current connection file of this cluster';

/** On what a connection was let in. */
export interface Admission {
  claims: Claims;
  secret: Buffer;
  clusterKey: string;
  tls: TlsSession | undefined;
}

/** Decides who may connect, and who may stay. Requests never pass through here. */
export class Gate {
  /** The server's certificates. It is another array after each change. */
  identities: TlsIdentity[] = [];
  readonly #clock: Clock;
  readonly #isRevoked: (name: string) => boolean;
  #clusterKeys = new Map<string, Buffer>();
  /** Undefined stands for plain connections. */
  #authorities = new Set<string | undefined>();

  constructor(clock: Clock, keyring: Keyring, isRevoked: (name: string) => boolean) {
    this.#clock = clock;
    this.#isRevoked = isRevoked;
    this.use(keyring);
  }

  use(keyring: Keyring): void {
    const generations = generationsOf(keyring);
    this.identities = generations.flatMap(({ certificates }) => certificates?.server ?? []);
    this.#clusterKeys = new Map(
      generations.map((generation) => [generation.clusterKey, clusterKeyOf(generation)]),
    );
    this.#authorities = new Set(
      generations.map(({ certificates }) => certificates && authorityName(certificates.server)),
    );
  }

  /** Why nothing may be read from this connection, if so. */
  objectionToTransport(tls: TlsSession | undefined): DirPathError | undefined {
    if (!tls?.fault && this.#authorities.has(tls?.authority)) return undefined;
    const cause = tls
      ? (tls.fault ?? 'the certificate has been replaced')
      : 'the server requires TLS';
    return new DirPathError('EKEYREJECTED', `${cause}; ${REMEDY}`);
  }

  /**
   * Throws unless the caller has proved the secret of its claims. Only such a caller is told more
   * than that.
   */
  admit(
    text: string,
    tls: TlsSession | undefined,
    isProved: (secret: Buffer) => boolean,
  ): Admission {
    const claims = parseClaims(text);
    for (const [clusterKey, bytes] of this.#clusterKeys) {
      const admission = { claims, secret: secretOf(bytes, text, claims), clusterKey, tls };
      if (!isProved(admission.secret)) continue;
      const objection = this.objectionTo(admission);
      if (objection) throw objection;
      return admission;
    }
    throw new DirPathError('EKEYREJECTED');
  }

  objectionTo({ claims, clusterKey, tls }: Admission): DirPathError | undefined {
    if (!this.#clusterKeys.has(clusterKey))
      return new DirPathError('EKEYREJECTED', `the cluster key has been replaced; ${REMEDY}`);
    if (claims.kind === 'client' && this.#isRevoked(claims.id))
      return new DirPathError(
        'EKEYREJECTED',
        `the key ${claims.id} has been revoked; ask for another`,
      );
    if (
      claims.kind === 'client' &&
      claims.expiresAtMs !== undefined &&
      claims.expiresAtMs <= this.#clock.wallMs()
    ) {
      const when = new Date(claims.expiresAtMs).toISOString();
      return new DirPathError(
        'EKEYREJECTED',
        `the key ${claims.id} expired at ${when}; ask for another`,
      );
    }
    return this.objectionToTransport(tls);
  }
}
