import { DirPathError } from '../../core/errors.ts';
import { NO_VOLUME, reportUsage } from '../../core/protocol/volume-operations.ts';
import type { Primary } from '../replica/primary.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { idInKey } from '../schema/keys.ts';
import { VOLUME_ROW } from '../schema/rows.ts';
import type { ServiceContext } from '../service/service.ts';

const MAX_VOLUMES = 65_536;
/** A volume with nothing here is asked about for this many polls after its last write. */
const LINGER_REPORTS = 120;

type Usage = [volume: number, bytes: number, files: number];

interface Allowance {
  /** Undefined until the index has answered. */
  bytesLeft: number | undefined;
  /** Admitted since the figures that the index has were read. */
  admitted: number;
  idleReports: number;
}

/**
 * Keeps this server within each volume's limit. Every MDS may spend all that the index last said is
 * left, so a volume can overshoot by what the others write in about a second.
 */
export class Quotas {
  readonly #context: ServiceContext;
  readonly #allowances = new Map<number, Allowance>();
  readonly #bySlot = new Map<number, { primary: Primary; sequence: number; usage: Usage[] }>();
  #serving: Primary[] = [];
  #reporting: Promise<void> | undefined;
  #reportedAny = false;

  constructor(context: ServiceContext) {
    this.#context = context;
  }

  /** Has the caller try again if the index has not been asked about the volume yet. */
  checkKnown(volume: number): void {
    if (volume === NO_VOLUME) return;
    const allowance = this.#allowanceOf(volume);
    allowance.idleReports = 0;
    if (allowance.bytesLeft !== undefined) return;
    this.report(this.#serving).catch(() => {});
    throw new DirPathError('EAGAIN', 'the quota of the volume is not known yet');
  }

  checkRoom(volume: number, bytes = 1): void {
    if (volume === NO_VOLUME) return;
    this.checkKnown(volume);
    const { admitted, bytesLeft = 0 } = this.#allowanceOf(volume);
    if (admitted + bytes > bytesLeft) throw new DirPathError('EDQUOT');
  }

  /**
   * The last step of a write. It waits for leases first, or the write would be counted each time it
   * is run.
   */
  admit(batch: WriteBatch, volume: number, bytes: number): void {
    if (volume === NO_VOLUME || bytes <= 0) return;
    this.checkRoom(volume, bytes);
    this.spend(batch, volume, bytes);
  }

  /** Likewise, for a write that cannot be refused any more. */
  spend(batch: WriteBatch, volume: number, bytes: number): void {
    if (volume === NO_VOLUME || bytes <= 0) return;
    batch.clearLeases();
    this.#allowanceOf(volume).admitted += bytes;
  }

  report(serving: Primary[]): Promise<void> {
    this.#serving = serving;
    this.#reporting ??= this.#exchange().finally(() => {
      this.#reporting = undefined;
    });
    return this.#reporting;
  }

  #allowanceOf(volume: number): Allowance {
    const allowance = this.#allowances.get(volume) ?? {
      bytesLeft: undefined,
      admitted: 0,
      idleReports: 0,
    };
    this.#allowances.set(volume, allowance);
    return allowance;
  }

  #isMeasured(primary: Primary): boolean {
    const known = this.#bySlot.get(primary.slot);
    // A slot starts to count for a volume only through a write that was checked here.
    const unchanged =
      known?.sequence === this.#context.host.store.copy(primary.slot).sequence ||
      this.#allowances.size === 0;
    return known?.primary === primary && unchanged;
  }

  async #measure(primary: Primary): Promise<void> {
    await primary.run((batch) => {
      const usage = batch
        .first(VOLUME_ROW, MAX_VOLUMES)
        .map(({ key, value }): Usage => [idInKey(key), value.bytes, value.files]);
      this.#bySlot.set(primary.slot, { primary, sequence: batch.sequence - 1, usage });
    });
  }

  async #exchange(): Promise<void> {
    const { host, router } = this.#context;
    const counted = new Map(
      [...this.#allowances].map(([volume, { admitted }]) => [volume, admitted]),
    );
    const changed = this.#serving.filter((primary) => !this.#isMeasured(primary));
    await Promise.allSettled(changed.map((primary) => this.#measure(primary)));
    const totals = new Map<number, Usage>();
    for (const [volume, allowance] of this.#allowances) {
      if (++allowance.idleReports > LINGER_REPORTS) this.#allowances.delete(volume);
      else totals.set(volume, [volume, 0, 0]);
    }
    for (const [slot, { usage }] of this.#bySlot) {
      if (router.tables.latest.mds?.slots[slot]?.primary !== host.member) this.#bySlot.delete(slot);
      for (const [volume, bytes, files] of this.#bySlot.has(slot) ? usage : []) {
        const [, totalBytes, totalFiles] = totals.get(volume) ?? [volume, 0, 0];
        totals.set(volume, [volume, totalBytes + bytes, totalFiles + files]);
      }
    }
    if (totals.size === 0 && !this.#reportedAny) return;
    const volumes = [...totals.values()];
    const version = router.tables.latest.mds?.version ?? 0;
    const { bytesLeft, exact } = await router.call(reportUsage, {
      member: host.member,
      version,
      volumes,
    });
    this.#reportedAny = volumes.length > 0;
    for (const [index, [volume, , files]] of volumes.entries()) {
      const allowance = this.#allowanceOf(volume);
      if (files > 0) allowance.idleReports = 0;
      // An inexact figure is too low if anything, so it is believed when it is good news.
      if (
        !exact &&
        (bytesLeft[index] ?? 0) <
          (allowance.bytesLeft ?? Number.NEGATIVE_INFINITY) - allowance.admitted
      )
        continue;
      allowance.bytesLeft = bytesLeft[index];
      allowance.admitted -= counted.get(volume) ?? 0;
    }
  }
}
