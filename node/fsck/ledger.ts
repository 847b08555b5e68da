import { hashId } from '../../core/filesystem/placement.ts';
import { SUBJECTS, type Subject } from './evidence.ts';

export const ALL_HASHES = 2 ** 32;

/**
 * Adds up weights, and remembers only the subjects whose sum is not 0 yet. A file's rows mostly
 * share a slot, so it is soon forgotten. Past its limit the ledger gives up half of its range of
 * hashes, which another scan then takes.
 */
export class Ledger {
  readonly from: number;
  to = ALL_HASHES;
  readonly #limit: number;
  readonly #sums = { file: new Map<number, number>(), directory: new Map(), chunk: new Map() };

  constructor(from: number, limit: number) {
    this.from = from;
    this.#limit = limit;
  }

  readonly add = (subject: Subject, id: number, weight: number): void => {
    if (weight === 0 || !this.#covers(id)) return;
    const sums = this.#sums[subject];
    const sum = ((sums.get(id) ?? 0) + weight) | 0;
    if (sum === 0) sums.delete(id);
    else sums.set(id, sum);
    if (sums.size > this.#limit) this.#narrow();
  };

  unbalanced(): { subject: Subject; id: number }[] {
    return SUBJECTS.flatMap((subject) =>
      [...this.#sums[subject].keys()].map((id) => ({ subject, id })),
    );
  }

  #covers(id: number): boolean {
    const hash = hashId(id, 1);
    return this.from <= hash && hash < this.to;
  }

  #narrow(): void {
    this.to = Math.ceil((this.from + this.to) / 2);
    for (const sums of Object.values(this.#sums))
      for (const id of sums.keys()) if (!this.#covers(id)) sums.delete(id);
  }
}
