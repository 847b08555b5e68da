import type { Report } from '../../../core/cluster/report.ts';
import type { Tables } from '../../../core/cluster/table.ts';
import type { Clock } from '../../../core/environment.ts';
import { messageOf } from '../../../core/errors.ts';
import { fetchReport } from '../../../core/routing/control.ts';
import type { ConnectionPool } from '../../../core/wire/pool.ts';
import type { Server, Sighting } from '../../plan/observation.ts';
import { withDeadline } from './deadline.ts';
import { DOWN_AFTER_MS, Silence } from './failure-detector.ts';

export const POLL_MS = 250;
/** A report counts as recent for this long. */
export const ANSWER_MS = 1000;
/**
 * Two members count as cut off from each other only after this long, since a server that has just
 * started or resumed misses its peers for a moment.
 */
const CUT_OFF_MS = 1000;

class Probe {
  readonly address: string;
  report: Report | undefined;
  heardAtMs = 0;
  /** Why the last call failed. */
  failure: string | undefined;
  /** The members that answer us but that this server cannot reach, and since when. */
  missing = new Map<string, number>();
  call: Promise<void> | undefined;

  constructor(address: string) {
    this.address = address;
  }
}

/**
 * Asks every server for its report. It counts only the time during which the operator itself was
 * running, so that a pause of the operator declares no member down.
 */
export class Monitor {
  readonly #clock: Clock;
  readonly #pool: ConnectionPool;
  readonly #silence = new Silence();
  readonly #probes = new Map<string, Probe>();
  #runningMs = 0;
  #tickedAtMs: number;

  constructor(clock: Clock, pool: ConnectionPool) {
    this.#clock = clock;
    this.#pool = pool;
    this.#tickedAtMs = clock.monotonicMs();
  }

  watch(servers: Server[]): void {
    const addresses = new Map(
      servers.flatMap(({ name, endpoint }) => (endpoint ? [[name, endpoint.address]] : [])),
    );
    for (const [name, probe] of this.#probes) {
      if (addresses.get(name) === probe.address) continue;
      this.#probes.delete(name);
      this.#pool.drop(({ address }) => address === probe.address, 'no longer watched');
    }
    for (const [name, address] of addresses)
      if (!this.#probes.has(name)) this.#probes.set(name, new Probe(address));
  }

  /** Call it every `POLL_MS`. */
  tick(tables: Tables): void {
    const now = this.#clock.monotonicMs();
    const elapsedMs = Math.min(now - this.#tickedAtMs, 2 * POLL_MS);
    this.#tickedAtMs = now;
    this.#runningMs += elapsedMs;

    const answering = new Set(
      [...this.#probes.values()].flatMap((probe) => this.#recent(probe)?.member ?? []),
    );
    const members = Object.values(tables).flatMap((table) =>
      table.members.filter(({ state }) => state !== 'down'),
    );
    this.#silence.advance(
      elapsedMs,
      members.map(({ id }) => id),
      answering,
    );
    for (const probe of this.#probes.values()) {
      const missed = this.#recent(probe)?.unreachable.filter((id) => answering.has(id)) ?? [];
      probe.missing = new Map(missed.map((id) => [id, probe.missing.get(id) ?? this.#runningMs]));
    }
  }

  /** Resolves once every server has answered or failed to. Never rejects. */
  async poll(): Promise<void> {
    await Promise.all([...this.#probes.values()].map((probe) => (probe.call ??= this.#ask(probe))));
  }

  sightings(): Map<string, Sighting> {
    const sightings = new Map<string, Sighting>();
    for (const [name, probe] of this.#probes) {
      if (!probe.report) continue;
      const cutOff = [...probe.missing].flatMap(([id, sinceMs]) =>
        this.#runningMs - sinceMs >= CUT_OFF_MS ? [id] : [],
      );
      sightings.set(name, {
        report: probe.report,
        answering: this.#recent(probe) !== undefined,
        cutOff,
      });
    }
    return sightings;
  }

  silent(): Set<string> {
    return this.#silence.silent();
  }

  failureOf(server: string): string | undefined {
    return this.#probes.get(server)?.failure;
  }

  #recent({ report, failure, heardAtMs }: Probe): Report | undefined {
    return failure === undefined && this.#runningMs - heardAtMs <= ANSWER_MS ? report : undefined;
  }

  async #ask(probe: Probe): Promise<void> {
    const target = { address: probe.address };
    try {
      probe.report = await withDeadline(
        this.#clock,
        this.#pool,
        target,
        DOWN_AFTER_MS,
        fetchReport(this.#pool, target, probe.report),
      );
      probe.heardAtMs = this.#runningMs;
      probe.failure = undefined;
      this.#silence.heard(probe.report.member);
    } catch (error) {
      probe.failure = messageOf(error);
    }
    probe.call = undefined;
  }
}
