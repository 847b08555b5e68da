import { featureLevelOf, levelFields, requiredLevelOf } from '../../core/cluster/feature-level.ts';
import { findMember, type Table, type Tables } from '../../core/cluster/table.ts';
import { DirPathError } from '../../core/errors.ts';
import type { Disk } from '../storage/disk.ts';

/** The cluster uses a feature level that this code lacks, so the server must stop. */
export class TooOld extends DirPathError {
  constructor(level: number, supported: number) {
    super(
      'ENOTSUP',
      `the cluster has feature level ${level}, and this release supports up to ${supported}; run a newer release`,
    );
  }
}

/** A server's part in raising the feature level. core/cluster/feature-level.ts has the protocol. */
export class LevelKeeper {
  readonly supported: number;
  readonly #disk: Disk;
  #recording = Promise.resolve();

  constructor(disk: Disk, supported: number) {
    this.#disk = disk;
    this.supported = supported;
  }

  /**
   * Resolves once the volume has the level that these tables require. A level that this code lacks
   * is not recorded, and the operator then waits with the raise.
   */
  async record(tables: Table[]): Promise<void> {
    const used = Math.max(...tables.map(featureLevelOf));
    if (used > this.supported) throw new TooOld(used, this.supported);
    const level = Math.min(this.supported, Math.max(...tables.map(requiredLevelOf)));
    if (level <= this.#disk.level) return;
    // One write at a time, so that a lower level cannot land after a higher one.
    const write = async (): Promise<void> => {
      if (level > this.#disk.level) await this.#disk.recordLevel(level);
    };
    this.#recording = this.#recording.then(write, write);
    await this.#recording;
  }
}

/**
 * The first release's operator drops the levels from the tables that it writes. A server puts them
 * back, so that failover goes on under that operator and the level does not fall. It refuses such a
 * table only if it has a new member, since nobody has checked what that member supports.
 */
export function withLevelsKept(table: Table, stored: Tables): Table {
  const before = stored[table.tier];
  const feature = featureLevelOf(before);
  if (!before || table.version <= before.version || featureLevelOf(table) >= feature) return table;
  const newcomer = table.members.find(({ id }) => !findMember(before, id));
  if (newcomer && requiredLevelOf(table) < feature) {
    throw new DirPathError(
      'ENOTSUP',
      `an operator that is too old for feature level ${feature} cannot admit ${newcomer.name}; upgrade the operator`,
    );
  }
  return { ...table, ...levelFields({ required: requiredLevelOf(before), feature }) };
}
