import type { Cancel, Clock, Environment, Logger } from '../../../core/environment.ts';
import type { Network } from './network.ts';
import type { Event, Owner, Scheduler } from './scheduler.ts';

const WALL_ORIGIN_MS = Date.UTC(2026, 5, 1);
/** Only warnings, since another copy can make up for them. That would hide the loss of a chunk. */
const SIGNS_OF_DAMAGE = ['a chunk fails its checksum', 'cannot compact a segment'];

/** What outlives a process. Its name is also its network address. */
export interface Machine {
  name: string;
  /** Of its monotonic clock, against true time. */
  rate: number;
  wallOffsetMs: number;
}

/** One life of a server, operator or client. Once it is killed none of its code runs again. */
export class Process implements Owner {
  readonly machine: Machine;
  readonly environment: Environment;
  readonly logger: Logger;
  readonly onKill = new Set<() => void>();
  /** May kill the process, and then the event is lost. */
  beforeStep: ((event: Event) => void) | undefined;
  afterStep: (() => void) | undefined;
  alive = true;
  readonly #scheduler: Scheduler;
  #pauses = 0;
  #backlog: Event[] = [];

  constructor(scheduler: Scheduler, network: Network, machine: Machine) {
    this.#scheduler = scheduler;
    this.machine = machine;
    const startedAtMs = scheduler.nowMs;
    const clock: Clock = {
      monotonicMs: () => (scheduler.nowMs - startedAtMs) * machine.rate,
      wallMs: () => Math.floor(WALL_ORIGIN_MS + scheduler.nowMs + machine.wallOffsetMs),
      after: (delayMs, run) => this.after(Math.max(1, delayMs) / machine.rate, run, 'timer'),
      soon: (run) => void this.after(0.01, run, 'flush'),
    };
    this.environment = {
      clock,
      network: network.seenBy(this),
      randomBytes: (length) => scheduler.random.bytes(length),
    };
    const note = (fields: object, message: string): void =>
      scheduler.note(machine.name, `${message} ${JSON.stringify(fields)}`);
    // No disk here ever damages what it has made durable, so nothing may be reported as damaged.
    const error = (fields: object, message: string): void => {
      note(fields, message);
      scheduler.fail(new Error(`${machine.name} logged an error: ${message}`, { cause: fields }));
    };
    this.logger = {
      debug() {},
      info: note,
      warn: (fields, message) =>
        (SIGNS_OF_DAMAGE.includes(message) ? error : note)(fields, message),
      error,
    };
  }

  after(delayMs: number, run: () => void, kind: Event['kind']): Cancel {
    return this.#scheduler.after(delayMs, run, kind, this);
  }

  admits(event: Event): boolean {
    if (this.alive && this.#pauses === 0) this.beforeStep?.(event);
    if (this.alive && this.#pauses > 0) this.#backlog.push(event);
    return this.alive && this.#pauses === 0;
  }

  stepped(): void {
    if (this.alive) this.afterStep?.();
  }

  /** As SIGSTOP does. It returns the function that resumes the process. */
  pause(): () => void {
    this.#pauses++;
    return () => {
      if (--this.#pauses > 0) return;
      // A process that wakes may see its input before its timers, or after.
      const sign = this.#scheduler.random.pick([1, -1]);
      const rank = ({ kind }: Event): number => (kind === 'timer' ? sign : 0);
      for (const event of this.#backlog.sort((one, other) => rank(one) - rank(other)))
        this.#scheduler.again(event);
      this.#backlog = [];
    };
  }

  kill(): void {
    if (!this.alive) return;
    this.alive = false;
    for (const release of [...this.onKill]) release();
  }
}
