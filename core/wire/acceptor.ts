import type { Environment, Logger, Socket, TlsSession } from '../environment.ts';
import { DirPathError, toFailure } from '../errors.ts';
import {
  MAX_BYTES_IN_FLIGHT,
  MAX_CLIENT_REQUESTS_IN_FLIGHT,
  MAX_PEER_REQUESTS_IN_FLIGHT,
} from '../limits.ts';
import type { Recall } from '../protocol/lease.ts';
import { type Claims, sameSignature } from '../security/keys.ts';
import { AdmissionQueue } from './admission-queue.ts';
import { Channel } from './channel.ts';
import type { Admission, Gate } from './gate.ts';
import {
  type Challenge,
  choiceSchema,
  DEPART,
  LOGIN_ID,
  loginSchema,
  NONCE_BYTES,
  noCommonProtocol,
  PROTOCOLS,
  proofOf,
  RELEASE,
} from './messages.ts';

/** One authenticated connection, as a handler sees it. */
export interface Peer {
  claims: Claims;
  /** The newest table that went out on this connection with `EREMOTE`; each is sent once. */
  toldVersion: number;
  /** It has given up all its leases. */
  departed: boolean;
  /** Its connection has ended, though it may go on using its leases until they run out. */
  isClosed(): boolean;
  /** `released` is called if it answers. The function that is returned stops waiting for that. */
  recall(recall: Recall, released: () => void): () => void;
}

export interface AcceptorOptions {
  environment: Environment;
  gate: Gate;
  member: string;
  logger: Logger;
  /** Whether a client's call skips the admission queue. */
  goesAhead?(operation: string, claims: Claims): boolean;
  /**
   * Called in the order in which a connection's requests were sent, apart from those that go ahead.
   */
  handle(operation: string, body: unknown, peer: Peer): Promise<unknown>;
}

/** The serving end of all connections. Whatever one peer sends, only its own connection suffers. */
export class Acceptor {
  readonly admissionQueue: AdmissionQueue;
  readonly #options: AcceptorOptions;
  readonly #channels = new Map<Channel, Admission | undefined>();

  constructor(options: AcceptorOptions) {
    this.#options = options;
    this.admissionQueue = new AdmissionQueue(options.environment.clock);
  }

  accept(socket: Socket): void {
    const { environment, gate, member, logger } = this.#options;
    const challenge: Challenge = {
      protocols: PROTOCOLS,
      nonce: environment.randomBytes(NONCE_BYTES),
      member,
    };
    let serve: ((message: unknown, bytes: number) => void) | undefined;
    const channel = new Channel(socket, environment.clock, {
      message: (message, bytes) => {
        if (serve) serve(message, bytes);
        else serve = this.#server(channel, this.#admit(channel, challenge, message, socket.tls));
      },
      closed: (error) => {
        this.#channels.delete(channel);
        if (error.code !== 'ECONNRESET')
          logger.warn({ code: error.code, reason: error.message }, 'connection refused');
      },
    });
    this.#channels.set(channel, undefined);
    // Even to one who is refused, who may be looking for another member that had this address.
    channel.send(challenge);
    const objection = gate.objectionToTransport(socket.tls);
    if (!objection) return;
    channel.send([LOGIN_ID, toFailure(objection)]);
    channel.close(objection);
  }

  /**
   * Closes the connections that would no longer be let in. Their callers learn why when they
   * connect again.
   */
  review(): void {
    for (const [channel, admission] of this.#channels) {
      const objection = admission && this.#options.gate.objectionTo(admission);
      if (objection) channel.close(objection);
    }
  }

  close(): void {
    for (const channel of this.#channels.keys()) channel.close(new DirPathError('ECONNRESET'));
  }

  #admit(
    channel: Channel,
    challenge: Challenge,
    message: unknown,
    tls: TlsSession | undefined,
  ): Claims {
    try {
      const protocol = choiceSchema.safeParse(message).data?.protocol;
      if (protocol !== undefined && !PROTOCOLS.includes(protocol))
        throw noCommonProtocol(PROTOCOLS, [protocol]);
      const login = loginSchema.safeParse(message).data;
      if (!login) throw new DirPathError('EPROTO', 'malformed login');
      const admission = this.#options.gate.admit(login.claims, tls, (secret) =>
        sameSignature(login.proof, proofOf('caller', secret, challenge, login.nonce, tls)),
      );
      this.#channels.set(channel, admission);
      channel.admit();
      channel.send([
        LOGIN_ID,
        null,
        proofOf('server', admission.secret, challenge, login.nonce, tls),
      ]);
      return admission.claims;
    } catch (error) {
      channel.send([LOGIN_ID, toFailure(error)]);
      throw error;
    }
  }

  #server(channel: Channel, claims: Claims): (message: unknown, bytes: number) => void {
    const recalls = new Map<number, () => void>();
    let lastRecall = 0;
    const peer: Peer = {
      claims,
      toldVersion: 0,
      departed: false,
      isClosed: () => !this.#channels.has(channel),
      recall(recall, released) {
        const id = --lastRecall;
        recalls.set(id, released);
        channel.send([id, null, recall]);
        return () => recalls.delete(id);
      },
    };
    const release = (id: number): void => {
      recalls.get(id)?.();
      recalls.delete(id);
    };
    const maxRequests =
      claims.kind === 'cluster' ? MAX_PEER_REQUESTS_IN_FLIGHT : MAX_CLIENT_REQUESTS_IN_FLIGHT;
    let requests = 0;
    let requestBytes = 0;
    const answer = async (
      id: number,
      operation: string,
      body: unknown,
      bytes: number,
    ): Promise<void> => {
      requests++;
      requestBytes += bytes;
      try {
        if (requests > maxRequests || requestBytes > MAX_BYTES_IN_FLIGHT) {
          const limit = `${maxRequests} requests or ${MAX_BYTES_IN_FLIGHT} bytes`;
          throw new DirPathError('EAGAIN', `more than ${limit} are in flight on this connection`);
        }
        const queues = claims.kind === 'client' && !this.#options.goesAhead?.(operation, claims);
        const wait = queues ? this.admissionQueue.wait() : undefined;
        if (wait) await wait;
        // Its connection may have ended meanwhile, or this server have stopped.
        if (wait && (peer.departed || peer.isClosed())) throw new DirPathError('ECONNRESET');
        channel.send([id, null, await this.#options.handle(operation, body, peer)]);
      } catch (error) {
        channel.send([id, toFailure(error)]);
      }
      requests--;
      requestBytes -= bytes;
    };
    return (message, bytes) => {
      const [id, operation, body]: unknown[] = Array.isArray(message) ? message : [];
      if (typeof id !== 'number' || typeof operation !== 'string' || operation.length > 64) {
        throw new DirPathError('EPROTO', 'malformed request');
      }
      if (peer.departed) throw new DirPathError('EPROTO', 'a request after departure');
      if (operation === RELEASE) {
        release(id);
      } else if (operation === DEPART) {
        peer.departed = true;
        for (const recall of recalls.keys()) release(recall);
      } else {
        void answer(id, operation, body, bytes);
      }
    };
  }
}
