import type { LoadReport, Rates } from '../../../core/cluster/report.ts';
import type { Clock } from '../../../core/environment.ts';
import { LoadMeter } from '../../../node/server/load.ts';

/** The servers' own load meters, on the workload's time. */
export class Meters {
  nowMs = 0;
  readonly #meters: LoadMeter[];
  readonly #weight: number;

  constructor(servers: number, weight: number) {
    const clock = { monotonicMs: () => this.nowMs } as Clock;
    // Splits by size do not wait for a report here, so the meters need not count entries.
    this.#meters = Array.from({ length: servers }, () => new LoadMeter(clock, () => null));
    this.#weight = weight;
  }

  of(server: number): LoadMeter {
    return this.#meters[server] as LoadMeter;
  }

  /** The rates are those of the real workload, of which the simulated one may be a sample. */
  read(nowMs: number): LoadReport[] {
    const elapsedMs = nowMs - this.nowMs;
    this.nowMs = nowMs;
    const scaled = (rates: Rates): Rates => rates.map((rate) => rate * this.#weight) as Rates;
    return this.#meters.map((meter) => {
      meter.tick(elapsedMs);
      const { requestsPerSecond, slots, shards } = meter.report();
      return {
        requestsPerSecond: requestsPerSecond * this.#weight,
        queueDelayMs: 0,
        slots: slots.map(([slot, rate]) => [slot, rate * this.#weight]),
        shards: shards.map((heat) => ({
          ...heat,
          reads: scaled(heat.reads),
          writes: scaled(heat.writes),
        })),
      };
    });
  }
}
