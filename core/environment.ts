/**
 * All time, chance and traffic come through here, so that a whole cluster can run in one process
 * under a seed.
 */
export interface Environment {
  clock: Clock;
  network: Network;
  randomBytes(length: number): Buffer;
}

export type Cancel = () => void;

export interface Clock {
  /** For leases and timeouts. Comparable only within one process. */
  monotonicMs(): number;
  /** For file times and expiry dates. */
  wallMs(): number;
  after(delayMs: number, run: () => void): Cancel;
  /** Runs once the input that is ready now has been handled; this is what batches writes. */
  soon(run: () => void): void;
}

export interface Network {
  /** Writes are queued until the connection stands; a failure to connect closes the socket. */
  connect(address: string, tls?: TlsIdentity): Socket;
  /**
   * While there are `identities`, callers may use TLS. It is for `accept` to refuse those that do
   * not.
   */
  listen(
    address: string,
    accept: (socket: Socket) => void,
    identities?: () => TlsIdentity[],
  ): Promise<Listener>;
}

/** In PEM: who vouches for the other end, and what this end shows. */
export interface TlsIdentity {
  authority: string;
  certificate: string;
  privateKey: string;
}

export interface TlsSession {
  /** The name of the authority that the other end was checked against. */
  authority: string;
  /** Known to the two ends of this session alone. */
  binding: Buffer;
  /** Why the other end must be refused. */
  fault?: string | undefined;
}

export interface Socket {
  /** Missing on a plain connection. It is complete before the first data. */
  readonly tls?: TlsSession | undefined;
  /**
   * Called once. `closed` is called once, and also after `close`. `bytes` may be reused after
   * `data`.
   */
  attach(receiver: { data(bytes: Buffer): void; closed(reason: string): void }): void;
  write(pieces: Buffer[]): void;
  unsentBytes(): number;
  close(): void;
}

export interface Listener {
  /** `host:port`, with the port that was really bound. */
  address: string;
  close(): void;
}

/** The part of pino that DirPath uses. */
export interface Logger {
  debug(fields: object, message: string): void;
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}

/** Stops waiting, with undefined, after `limitMs`. The work itself goes on. */
export function within<T>(clock: Clock, limitMs: number, work: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    work.finally(clock.after(limitMs, () => resolve(undefined))).then(resolve, reject);
  });
}

export function every(clock: Clock, periodMs: number, run: () => void): Cancel {
  let cancel = clock.after(periodMs, function tick() {
    cancel = clock.after(periodMs, tick);
    run();
  });
  return () => cancel();
}

/**
 * Between half of the doubled delay and all of it, so that those who failed together do not retry
 * together.
 */
export function backoffMs(environment: Environment, attempt: number, maxMs: number): number {
  const chance = environment.randomBytes(1).readUInt8() / 255;
  return Math.min(maxMs, 2 ** Math.min(attempt + 1, 20)) * (0.5 + chance / 2);
}
