import type { Listener, Network as NetworkOfProcess, Socket } from '../../../core/environment.ts';
import type { Process } from './process.ts';
import type { Scheduler } from './scheduler.ts';

type Receiver = Parameters<Socket['attach']>[0];
/** A string ends the stream, and gives the reason. */
type Segment = Buffer | string | (() => void);

/** A caller's first write is its login. */
const FIRST_REQUEST = 2;

/** Holds back, or slows down, the traffic of one direction between some machines. */
export interface Obstruction {
  applies(from: string, to: string): boolean;
  /**
   * Without it nothing passes. As with TCP, what was sent arrives once the obstruction is lifted.
   */
  delayMs?: number;
  /** Connections that are opened later pass, as when one path of several has failed. */
  onlyOpenConnections?: boolean;
}

/** One end of a connection, with the segments that are on their way to it. */
class End implements Socket {
  readonly process: Process;
  readonly from: string;
  readonly inbound: Segment[] = [];
  peer: End | undefined;
  lastArrivalMs = 0;
  closed = false;
  kind: 'message' | 'poll' = 'message';
  readonly #network: Network;
  #receiver: Receiver | undefined;
  #writes = 0;

  constructor(network: Network, process: Process, from: string) {
    this.#network = network;
    this.process = process;
    this.from = from;
    network.ends.add(this);
    process.onKill.add(this.close);
  }

  attach(receiver: Receiver): void {
    this.#receiver = receiver;
  }

  write(pieces: Buffer[]): void {
    if (!this.peer || this.closed) return;
    const bytes = pieces.length === 1 ? (pieces[0] as Buffer) : Buffer.concat(pieces);
    if (
      ++this.#writes === FIRST_REQUEST &&
      (bytes.includes('heartbeat') || bytes.includes('report'))
    )
      this.kind = this.peer.kind = 'poll';
    this.#network.send(this.peer, bytes);
  }

  unsentBytes(): number {
    return 0;
  }

  readonly close = (): void => {
    if (this.peer && !this.closed) this.#network.send(this.peer, 'closed by the peer');
    this.abort('closed');
  };

  /** The other end is not told. */
  abort(reason: string): void {
    if (this.closed) return;
    this.closed = true;
    this.#network.ends.delete(this);
    this.process.onKill.delete(this.close);
    this.process.after(0, () => this.#receiver?.closed(reason), 'message');
  }

  receiveNext(): void {
    const segment = this.inbound.shift();
    if (segment === undefined || this.closed) return;
    if (typeof segment === 'string') this.abort(segment);
    else if (typeof segment === 'function') segment();
    else this.#receiver?.data(segment);
  }
}

/** Ordered byte streams between machines. A sender's close does not take back what it has sent. */
export class Network {
  readonly ends = new Set<End>();
  readonly #scheduler: Scheduler;
  readonly #listeners = new Map<string, { process: Process; accept(socket: Socket): void }>();
  #obstructions: { affects(end: End): boolean; delayMs: number | undefined }[] = [];
  #held: End[] = [];

  constructor(scheduler: Scheduler) {
    this.#scheduler = scheduler;
  }

  seenBy(process: Process): NetworkOfProcess {
    return {
      connect: (address) => this.#connect(process, address),
      listen: async (address, accept): Promise<Listener> => {
        const close = (): void => {
          if (this.#listeners.get(address)?.process === process) this.#listeners.delete(address);
        };
        this.#listeners.set(address, { process, accept });
        process.onKill.add(close);
        return { address, close };
      },
    };
  }

  /** Returns the function that lifts it. */
  obstruct({ applies, delayMs, onlyOpenConnections }: Obstruction): () => void {
    const { random } = this.#scheduler;
    const open = onlyOpenConnections ? new Set(this.ends) : undefined;
    const affects = (end: End): boolean =>
      applies(end.from, end.process.machine.name) && open?.has(end) !== false;
    const obstruction = { affects, delayMs };
    this.#obstructions.push(obstruction);
    return () => {
      this.#obstructions = this.#obstructions.filter((other) => other !== obstruction);
      // Each connection retransmits in its own time, so an old one can be overtaken by a new one.
      for (const end of this.#held.splice(0)) this.#arrive(end, random.between(0, 200));
    };
  }

  /**
   * Breaks connections at one end. The other may go on for a while, and take in what was already
   * sent.
   */
  reset(matches: (at: string, from: string) => boolean): void {
    for (const end of [...this.ends]) {
      if (!matches(end.process.machine.name, end.from)) continue;
      if (end.peer) this.send(end.peer, 'connection reset');
      end.abort('connection reset');
    }
  }

  send(to: End, segment: Segment): void {
    const { random } = this.#scheduler;
    if (segment instanceof Buffer && random.chance(0.02)) {
      const cut = Math.floor(random.between(0, segment.length));
      this.send(to, segment.subarray(0, cut));
      this.send(to, segment.subarray(cut));
      return;
    }
    let delayMs = random.chance(0.01) ? random.between(1, 20) : random.between(0.05, 0.5);
    for (const obstruction of this.#obstructions) {
      if (obstruction.delayMs && obstruction.affects(to))
        delayMs += random.between(0, obstruction.delayMs);
    }
    to.inbound.push(segment);
    this.#arrive(to, delayMs);
  }

  #arrive(end: End, delayMs: number): void {
    const { nowMs } = this.#scheduler;
    end.lastArrivalMs = Math.max(end.lastArrivalMs, nowMs + delayMs);
    const arrive = (): void => {
      if (this.#obstructions.some(({ affects, delayMs }) => !delayMs && affects(end)))
        this.#held.push(end);
      else end.receiveNext();
    };
    end.process.after(end.lastArrivalMs - nowMs, arrive, end.kind);
  }

  #connect(process: Process, address: string): Socket {
    const caller = new End(this, process, address.slice(0, address.indexOf(':')));
    const listener = this.#listeners.get(address);
    if (!listener) {
      this.send(caller, 'connection refused');
      return caller;
    }
    const callee = new End(this, listener.process, process.machine.name);
    [caller.peer, callee.peer] = [callee, caller];
    this.send(callee, () =>
      this.#listeners.get(address) === listener ? listener.accept(callee) : callee.close(),
    );
    return caller;
  }
}
