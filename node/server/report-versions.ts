import type { PrimaryReport, Report } from '../../core/cluster/report.ts';

function isSame(left: PrimaryReport, right: PrimaryReport | undefined): boolean {
  return (
    left.slot === right?.slot &&
    left.epoch === right.epoch &&
    left.serving === right.serving &&
    left.entries === right.entries &&
    left.bytes === right.bytes &&
    left.verified.length === right.verified.length &&
    left.verified.every((id, at) => id === right.verified[at])
  );
}

/**
 * Numbers the lists of primaries that a server reports, so that a caller gets each of them once.
 */
export class ReportVersions {
  readonly #life: string;
  #primaries: PrimaryReport[] = [];
  #number = 0;

  /** `life` must differ with each start of each server. */
  constructor(life: string) {
    this.#life = life;
  }

  stamp(report: Report, known: unknown): Report {
    const before = this.#primaries;
    const now = report.primaries;
    if (now.length !== before.length || !now.every((primary, at) => isSame(primary, before[at]))) {
      this.#primaries = now;
      this.#number++;
    }
    const edition = `${this.#life} ${this.#number}`;
    return { ...report, edition, primaries: known === edition ? [] : now };
  }
}
