import { setImmediate as nextTurn } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import type { Cancel } from '../../../core/environment.ts';
import { Agenda, type Scheduled } from './agenda.ts';
import { Random } from './random.ts';

/** Some fifty times what a seed takes. It ends a run that spins without letting time pass. */
const MAX_EVENTS = 3_000_000;

export interface Event extends Scheduled {
  /**
   * A `poll` is a message on a connection for heartbeats or reports. A `flush` comes from
   * `Clock.soon`.
   */
  kind: 'timer' | 'flush' | 'message' | 'poll' | 'disk' | 'api';
  /** Undefined for the events of the simulation itself. */
  owner: Owner | undefined;
  run: (() => void) | undefined;
}

export interface Owner {
  /** False if the event must not run now. */
  admits(event: Event): boolean;
  /** The event has run, with all the promise callbacks that it set off. */
  stepped(): void;
}

/** Virtual time. One event runs at a time, to its end, so a seed fixes everything that happens. */
export class Scheduler {
  readonly random: Random;
  /** What happened, for the reader of a failure. */
  readonly trace: string[] = [];
  nowMs = 0;
  events = 0;
  readonly #agenda = new Agenda<Event>();
  #scheduled = 0;
  #digest = 0;
  #ended: { failure?: unknown } | undefined;

  constructor(seed: number) {
    this.random = new Random(seed);
  }

  /** Covers the time of every event, every byte written to a disk, and the trace. */
  get digest(): number {
    return crc32(this.trace.join('\n'), this.#digest);
  }

  witness(bytes: Buffer): void {
    this.#digest = crc32(bytes, this.#digest);
  }

  note(who: string, what: string): void {
    this.trace.push(`${this.nowMs.toFixed(2).padStart(10)} ${who}: ${what}`);
  }

  after(delayMs: number, run: () => void, kind: Event['kind'] = 'timer', owner?: Owner): Cancel {
    const event: Event = { atMs: this.nowMs + delayMs, order: ++this.#scheduled, kind, owner, run };
    this.#agenda.add(event);
    return () => {
      event.run = undefined;
    };
  }

  /** For an event that its owner did not admit when it was due. */
  again(event: Event): void {
    event.atMs = this.nowMs;
    event.order = ++this.#scheduled;
    this.#agenda.add(event);
  }

  sleep(delayMs: number): Promise<void> {
    return new Promise((resolve) => this.after(delayMs, resolve));
  }

  /** `obstacle` says what is still missing, or nothing once the wait is over. */
  async until(limitMs: number, obstacle: () => string | undefined): Promise<void> {
    const deadlineMs = this.nowMs + limitMs;
    for (let missing = obstacle(); missing !== undefined; missing = obstacle()) {
      if (this.nowMs > deadlineMs) throw new Error(`after ${limitMs / 1000} s, ${missing}`);
      await this.sleep(50);
    }
  }

  readonly fail = (failure: unknown): void => {
    this.#ended ??= { failure };
  };

  /** Runs events until `script` settles. Whatever would end a real process fails the run. */
  async run(script: () => Promise<void>): Promise<void> {
    const { stackTraceLimit } = Error;
    // Most errors are refusals that get retried, and their stacks would take a third of the time.
    if (!process.env.DIRPATH_SIMULATION_STACKS) Error.stackTraceLimit = 0;
    const rejections: unknown[] = [];
    const onRejection = (reason: unknown): unknown => rejections.push(reason);
    process.on('unhandledRejection', onRejection);
    this.after(0, () => void script().then(() => (this.#ended ??= {}), this.fail));
    await new Promise<void>((resolve) => this.#loop(resolve));
    await nextTurn();
    process.off('unhandledRejection', onRejection);
    Error.stackTraceLimit = stackTraceLimit;
    if (this.#ended?.failure) throw this.#ended.failure;
    if (rejections.length > 0) throw new Error(`unhandled rejection: ${rejections[0]}`);
  }

  #loop(done: () => void): void {
    let last: Event | undefined;
    // A tick that a microtask asks for runs once no microtask is left, and costs far less than a
    // turn of the loop.
    const settle = (): void => process.nextTick(step);
    const resolved = Promise.resolve();
    const step = (): void => {
      try {
        last?.owner?.stepped();
        last = this.#ended ? undefined : this.#next();
        last?.run?.();
      } catch (error) {
        last = undefined;
        this.fail(error);
      }
      if (last) void resolved.then(settle);
      else done();
    };
    step();
  }

  #next(): Event {
    for (let event = this.#agenda.take(); event; event = this.#agenda.take()) {
      this.nowMs = event.atMs;
      if (!event.run || event.owner?.admits(event) === false) continue;
      if (++this.events > MAX_EVENTS) throw new Error(`more than ${MAX_EVENTS} events`);
      this.#digest = (Math.imul(this.#digest, 31) + Math.floor(event.atMs * 1024)) >>> 0;
      return event;
    }
    throw new Error('nothing is left to happen');
  }
}
