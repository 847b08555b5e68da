import type { Report } from '../../core/cluster/report.ts';

const SAMPLE_MS = 2000;
const KEPT_MS = 600_000;

/** The requests per second of each member over the last minutes. */
export class LoadHistory {
  #samples: { atMs: number; rates: Map<string, number> }[] = [];

  add(reports: ReadonlyMap<string, Report>, atMs: number): void {
    if (atMs - (this.#samples.at(-1)?.atMs ?? Number.NEGATIVE_INFINITY) < SAMPLE_MS) return;
    const rates = new Map(
      [...reports].map(([id, { load }]) => [id, Math.round(load.requestsPerSecond)]),
    );
    this.#samples = [
      ...this.#samples.filter((sample) => atMs - sample.atMs <= KEPT_MS),
      { atMs, rates },
    ];
  }

  /** How old each sample is, oldest first. */
  agesMs(nowMs: number): number[] {
    return this.#samples.map(({ atMs }) => Math.round(nowMs - atMs));
  }

  /** Null where the member did not answer. */
  of(member: string): (number | null)[] {
    return this.#samples.map(({ rates }) => rates.get(member) ?? null);
  }
}
