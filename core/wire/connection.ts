import type { Environment, TlsSession } from '../environment.ts';
import { DirPathError, fromFailure, messageOf } from '../errors.ts';
import { MAX_PEER_REQUESTS_IN_FLIGHT } from '../limits.ts';
import type { Recall } from '../protocol/lease.ts';
import { type Key, type KeySource, sameSignature } from '../security/keys.ts';
import { Channel } from './channel.ts';
import {
  challengeSchema,
  DEPART,
  NONCE_BYTES,
  noCommonProtocol,
  offerSchema,
  PROTOCOLS,
  proofOf,
  RELEASE,
  type ReplyMessage,
  type RequestMessage,
} from './messages.ts';

export interface Target {
  address: string;
  /** When given, any other member at that address is refused: addresses get reused. */
  id?: string;
}

export type RecallHandler = (recall: Recall) => Promise<void>;

interface Call {
  resolve(result: unknown): void;
  reject(error: DirPathError): void;
}

function untrusted(fault: string): DirPathError {
  return new DirPathError(
    'EKEYREJECTED',
    `${fault}; use the current connection file of this cluster`,
  );
}

/**
 * The calling end of one connection. Requests arrive in the order of their calls; replies come in
 * any order.
 */
export class Connection {
  readonly #environment: Environment;
  readonly #target: Target;
  readonly #keys: KeySource;
  readonly #key: Key;
  readonly #tls: TlsSession | undefined;
  readonly #channel: Channel;
  readonly #onRecall: RecallHandler | undefined;
  readonly #calls = new Map<number, Call>();
  #receive = (message: unknown): void => this.#logIn(message);
  /** Requests wait here until the server has proved itself. */
  #unsent: RequestMessage[] | undefined = [];
  #lastId = 0;
  #challenged = false;
  #failure: DirPathError | undefined;

  constructor(environment: Environment, target: Target, keys: KeySource, onRecall?: RecallHandler) {
    this.#onRecall = onRecall;
    this.#environment = environment;
    this.#target = target;
    this.#keys = keys;
    this.#key = keys.current;
    const socket = environment.network.connect(target.address, this.#key.tls);
    this.#tls = socket.tls;
    this.#channel = new Channel(socket, environment.clock, {
      message: (message) => this.#receive(message),
      closed: (error) => this.#ended(error),
    });
  }

  get closed(): boolean {
    return this.#failure !== undefined;
  }

  call<Result>(operation: string, body: unknown, lazy = false): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (this.#failure) throw this.#failure;
      if (this.#calls.size >= MAX_PEER_REQUESTS_IN_FLIGHT)
        throw new DirPathError('EAGAIN', 'too many requests in flight');
      const request: RequestMessage = [++this.#lastId, operation, body];
      this.#calls.set(this.#lastId, { resolve: resolve as Call['resolve'], reject });
      if (this.#unsent) this.#unsent.push(request);
      else this.#send(request, lazy);
    });
  }

  depart(): void {
    if (!this.#unsent) this.#channel.send([0, DEPART, null]);
  }

  close(reason = 'closed'): void {
    this.#channel.close(new DirPathError('ECONNRESET', reason));
  }

  #send(request: RequestMessage, lazy = false): void {
    try {
      this.#channel.send(request, lazy);
    } catch (error) {
      const unsendable = new DirPathError(
        'EINVAL',
        `an argument cannot be sent: ${messageOf(error)}`,
      );
      this.#take(request[0])?.reject(error instanceof DirPathError ? error : unsendable);
    }
  }

  #logIn(message: unknown): void {
    this.#challenged = true;
    const offered = offerSchema.safeParse(message).data?.protocols;
    const protocol = PROTOCOLS.findLast((version) => offered?.includes(version));
    if (offered && protocol === undefined) throw noCommonProtocol(offered, PROTOCOLS);
    const challenge = challengeSchema.safeParse(message).data;
    if (!challenge) throw new DirPathError('EPROTO', 'this is not a DirPath server');
    if (this.#target.id !== undefined && challenge.member !== this.#target.id) {
      throw new DirPathError(
        'ECONNRESET',
        `member ${this.#target.id} is no longer at this address`,
      );
    }
    if (this.#tls?.fault) throw untrusted(this.#tls.fault);
    const { claims, secret } = this.#key;
    const nonce = this.#environment.randomBytes(NONCE_BYTES);
    this.#channel.send({
      protocol,
      nonce,
      claims,
      proof: proofOf('caller', secret, challenge, nonce, this.#tls),
    });
    this.#receive = (reply) =>
      this.#open(reply as ReplyMessage, proofOf('server', secret, challenge, nonce, this.#tls));
  }

  #open([, failure, proof]: ReplyMessage, expected: Buffer): void {
    if (failure) throw fromFailure(failure);
    if (!sameSignature(proof, expected))
      throw new DirPathError('EKEYREJECTED', 'the server does not have the cluster key');
    this.#channel.admit();
    this.#receive = (reply) => this.#settle(reply as ReplyMessage);
    const unsent = this.#unsent ?? [];
    this.#unsent = undefined;
    for (const request of unsent) this.#send(request);
  }

  #settle([id, failure, result]: ReplyMessage): void {
    if (id < 0) {
      // Without a release, the server waits for the lease to run out.
      this.#onRecall?.(result as Recall).then(
        () => this.#channel.send([id, RELEASE, null]),
        () => {},
      );
      return;
    }
    const error = failure && fromFailure(failure);
    if (error) this.#take(id)?.reject(error);
    else this.#take(id)?.resolve(result);
  }

  #take(id: number): Call | undefined {
    const call = this.#calls.get(id);
    this.#calls.delete(id);
    return call;
  }

  #ended(cause: DirPathError): void {
    const error = !this.#challenged && this.#tls?.fault ? untrusted(this.#tls.fault) : cause;
    if (error.code === 'EKEYREJECTED' && this.#unsent && this.#keys.renew)
      void this.#keys.renew().then(() => this.#failUnlessRenewed(error));
    else this.#failUnlessRenewed(error);
  }

  /** A refusal of a key that has been replaced meanwhile is worth another try. */
  #failUnlessRenewed(error: DirPathError): void {
    const isRenewed = error.code === 'EKEYREJECTED' && this.#keys.current !== this.#key;
    this.#fail(isRenewed ? new DirPathError('ECONNRESET', 'the key has been renewed') : error);
  }

  #fail(error: DirPathError): void {
    // Only a refusal is final. After garbage the outcome of the calls is as unknown as after a cut.
    const code =
      error.code === 'EKEYREJECTED' || error.code === 'ENOTSUP' ? error.code : 'ECONNRESET';
    this.#failure = new DirPathError(code, `${this.#target.address}: ${error.message}`);
    for (const call of this.#calls.values()) call.reject(this.#failure);
    this.#calls.clear();
  }
}
