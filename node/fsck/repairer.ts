import { hasCode } from '../../core/errors.ts';
import { homeSlotOf, ROOT_DIRECTORY } from '../../core/filesystem/placement.ts';
import { type Shard, shardOfName } from '../../core/filesystem/shards.ts';
import { mkdir, resolve, setDirectoryOwnership } from '../../core/protocol/index-operations.ts';
import { type RowRepair, repairRows } from '../inspection/repair.ts';
import type { FsckSource, SlotName } from '../inspection/source.ts';
import type { Entry } from '../schema/values.ts';
import type { Name } from './evidence.ts';
import { readDirectory } from './paths.ts';

const LOST_AND_FOUND = Buffer.from('lost+found');
const SUPERUSER = { uid: 0, gid: 0, groups: [] };

export interface Owner {
  uid: number;
  gid: number;
}

export const mdsSlot = (slot: number): SlotName => ({ tier: 'mds', slot });
export const homeOf = (id: number): SlotName => mdsSlot(homeSlotOf(id));

/** The steps that repairs are made of. */
export class Repairer {
  readonly source: FsckSource;
  /** Gets /lost+found, and what has lost its own owner. */
  readonly owner: Owner;
  /** Set once waiting for other repairs has stopped helping. */
  lastResort = false;

  constructor(source: FsckSource, owner: Owner) {
    this.source = source;
    this.owner = owner;
  }

  get nowNs(): bigint {
    return BigInt(Math.floor(this.source.environment.clock.wallMs())) * 1_000_000n;
  }

  repairRows({ tier, slot }: SlotName, rowRepair: Omit<RowRepair, 'slot'>): Promise<boolean> {
    return this.source.call(repairRows(tier), { slot, ...rowRepair });
  }

  addName({ directory, name, entry }: Name): Promise<boolean> {
    return this.changeName(directory, name, null, entry);
  }

  removeName({ directory, name, entry }: Name): Promise<boolean> {
    return this.changeName(directory, name, entry, null);
  }

  async changeName(
    directory: number,
    name: Buffer,
    before: Entry | null,
    after: Entry | null,
  ): Promise<boolean> {
    const { start, slot } = await this.shardOf(directory, name);
    return this.repairRows(mdsSlot(slot), {
      name: { directory, shard: start, name, before, after },
    });
  }

  /** As of now. The slot refuses a change if that is no longer so. */
  async shardOf(directory: number, name: Buffer): Promise<Shard> {
    const row = (await readDirectory(this.source, directory)) ?? { id: directory, shards: null };
    return shardOfName(row, name, this.source.table('mds').slots.length);
  }

  /**
   * The id of /lost+found, which is made when it is first needed. Undefined while something else
   * has that name.
   */
  async lostAndFound(): Promise<number | undefined> {
    const { source } = this;
    const args = { caller: SUPERUSER, from: ROOT_DIRECTORY, steps: [LOST_AND_FOUND] };
    const { directory, target } = await source.call(resolve, args);
    if (target) return target.id;
    try {
      await source.call(mkdir, { directory, name: LOST_AND_FOUND, mode: 0o700 });
    } catch (error) {
      if (hasCode(error, 'EEXIST')) return undefined;
      throw error;
    }
    const made = (await source.call(resolve, args)).target;
    if (made)
      await source.call(setDirectoryOwnership, {
        directory: made,
        uid: this.owner.uid,
        gid: this.owner.gid,
      });
    return made?.id;
  }
}
