import { slotOfNewDirectory } from '../../core/filesystem/placement.ts';
import { INLINE_BYTES, KiB, MiB } from '../../core/limits.ts';
import type { Directory } from '../../core/protocol/index-operations.ts';
import * as operations from '../../core/protocol/journal-operations.ts';
import type { Granted } from '../../core/protocol/values.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { askDisks } from '../cluster/disks.ts';
import { DECLINED, Missing, SharedCalls } from './signals.ts';

/**
 * Directories that are made one after the other share a slot, so that a batch has few participants.
 * A run ends at either of these, so that a whole tree still spreads over the slots.
 */
const RUN = { directories: 32, files: 512 };
/**
 * In parts of that: when the next run's slot is asked, and how far a run goes on while that slot has
 * yet to answer.
 */
const FULLNESS = { asking: 0.25, most: 2 };
const FIRST_IDS = 16;
const FIRST_BYTES = 256 * KiB;
const RUN_BYTES = 4 * MiB;
/**
 * Several times the chunks that a full backlog holds. With less, a `close` stores its bytes itself.
 */
const MIN_OSD_BYTES = 256 * MiB;
const OSD_CHECK_MS = 1000;

interface SlotSupply {
  ids: Granted[];
  bytes: number;
  usedIds: number;
  usedBytes: number;
}

interface Run {
  slot: number;
  isPinned: boolean;
  directories: number;
  files: number;
  /** How many files the run before it had. */
  filesBefore: number;
  next?: Run;
}

const fullnessOf = ({ directories, files }: Run): number =>
  Math.max(directories / RUN.directories, files / RUN.files);

/** A slot that is busy with a batch answers late, so one that is much used is asked early. */
const isLowOnIds = ({ ids, usedIds }: SlotSupply): boolean =>
  ids.length < Math.min(Math.floor(usedIds / 2), operations.MAX_RESERVED_IDS);

const clamp = (value: number, least: number, most: number): number =>
  Math.max(least, Math.min(most, value));

/**
 * The ids and the room that a journal has reserved. Each method takes what one change needs, or
 * throws `Missing` and takes nothing. More is asked for the more has been used.
 */
export class Supplies {
  readonly #cluster: Cluster;
  readonly #session: string;
  /** Gives any directory of the volume, with a grant that is still good. */
  readonly #anchor: () => Promise<Granted>;
  /** Told of each slot before it is called. */
  readonly #entering: (slot: number) => void;
  readonly #calls = new SharedCalls();
  readonly #slots = new Map<number, SlotSupply>();
  readonly #pinnedSlots = new Map<number, number[] | null>();
  readonly #directoryIds: number[] = [];
  #usedDirectoryIds = 0;
  #usedFileIds = 0;
  #run: Run | undefined;
  #osds = { haveRoom: false, until: 0 };

  constructor(
    cluster: Cluster,
    session: string,
    anchor: () => Promise<Granted>,
    entering: (slot: number) => void,
  ) {
    this.#cluster = cluster;
    this.#session = session;
    this.#anchor = anchor;
    this.#entering = entering;
  }

  takeFile(slot: number, bytes: number): Granted {
    const supply = this.#supplyWith(slot, { ids: 1, bytes });
    supply.usedIds++;
    this.#usedFileIds++;
    if (this.#run?.slot === slot) this.#run.files++;
    this.takeBytes(slot, bytes);
    const granted = supply.ids.pop() as Granted;
    if (isLowOnIds(supply)) void this.#reserveFiles(slot, 0);
    return granted;
  }

  takeBytes(slot: number, bytes: number): void {
    const supply = this.#supplyWith(slot, { ids: 0, bytes });
    if (bytes > INLINE_BYTES) this.#requireOsdRoom();
    supply.bytes -= bytes;
    supply.usedBytes += bytes;
  }

  takeDirectory(parent: Directory): { id: number; slot: number } {
    const pinned = this.#pinOver(parent);
    const [id] = this.#directoryIds;
    if (id === undefined) throw new Missing(this.#reserveDirectoryIds());
    const run = this.#runFor(id, pinned);
    this.#run = run;
    // A batch can use only a slot that knows the journal.
    this.#supplyWith(run.slot, { ids: 0, bytes: 0 });
    run.directories++;
    this.#directoryIds.shift();
    this.#usedDirectoryIds++;
    // The index may be busy with a batch for as long as it takes to use up many ids.
    if (this.#directoryIds.length < Math.min(this.#usedDirectoryIds, operations.MAX_RESERVED_IDS))
      void this.#reserveDirectoryIds();
    this.#pinnedSlots.set(id, pinned);
    return { id, slot: run.slot };
  }

  #now(): number {
    return this.#cluster.environment.clock.monotonicMs();
  }

  #runFor(id: number, pinned: number[] | null): Run {
    const run = this.#run;
    const newRun = (): Run => ({
      slot: slotOfNewDirectory(id, this.#cluster.table('mds').slots.length, pinned),
      isPinned: pinned !== null,
      directories: 0,
      files: 0,
      filesBefore: run?.files ?? 0,
    });
    const suits = ({ slot, isPinned }: Run): boolean =>
      pinned ? pinned.includes(slot) : !isPinned;
    if (!(run && suits(run))) return newRun();
    const fullness = fullnessOf(run);
    if (fullness < FULLNESS.asking) return run;
    if (!(run.next && suits(run.next))) {
      run.next = newRun();
      if (!this.#slots.has(run.next.slot)) void this.#reserveFiles(run.next.slot, 0);
    }
    return fullness >= (this.#slots.has(run.next.slot) ? 1 : FULLNESS.most) ? run.next : run;
  }

  #pinOver(directory: Directory): number[] | null {
    const known = this.#pinnedSlots.get(directory.id);
    if (known !== undefined || !this.#cluster.table('mds').pins?.length) return known ?? null;
    const ask = async (): Promise<boolean> => {
      const args = { session: this.#session, directory };
      this.#pinnedSlots.set(
        directory.id,
        await this.#cluster.router.call(operations.pinnedSlots, args),
      );
      return true;
    };
    throw new Missing(this.#calls.start(`pin ${directory.id}`, ask));
  }

  #supplyWith(slot: number, wanted: { ids: number; bytes: number }): SlotSupply {
    const supply = this.#slots.get(slot);
    if (supply && supply.ids.length >= wanted.ids && supply.bytes >= wanted.bytes) return supply;
    throw new Missing(this.#reserveFiles(slot, wanted.bytes));
  }

  #reserveFiles(slot: number, wantedBytes: number): Promise<boolean> {
    return this.#calls.start(`slot ${slot}`, () => this.#askSlot(slot, wantedBytes));
  }

  async #askSlot(slot: number, wantedBytes: number): Promise<boolean> {
    const directory = await this.#anchor();
    const supply = this.#slots.get(slot) ?? { ids: [], bytes: 0, usedIds: 0, usedBytes: 0 };
    // A program that has made many files, and still does, will most likely fill a new run.
    const run = [this.#run, this.#run?.next].find((each) => each?.slot === slot);
    const isLongRun = !!run && run.files + run.filesBefore > 0 && this.#usedFileIds > FIRST_IDS;
    const ids = isLongRun ? this.#usedFileIds : 4 * supply.usedIds;
    const bytes = Math.max(wantedBytes, supply.usedBytes, isLongRun ? RUN_BYTES : 0);
    const needsIds = supply.ids.length < FIRST_IDS || isLowOnIds(supply);
    const args = {
      slot,
      session: this.#session,
      directory,
      ids: needsIds ? clamp(ids, FIRST_IDS, operations.MAX_RESERVED_IDS) : 0,
      bytes:
        supply.bytes < Math.max(wantedBytes, FIRST_BYTES)
          ? clamp(bytes, FIRST_BYTES, operations.MAX_RESERVED_BYTES)
          : 0,
    };
    this.#entering(slot);
    const granted = await this.#cluster.router.call(operations.reserveFiles, args);
    if (!granted) return false;
    supply.ids.unshift(...granted.reverse());
    supply.bytes += args.bytes;
    this.#slots.set(slot, supply);
    return true;
  }

  #reserveDirectoryIds(): Promise<boolean> {
    return this.#calls.start('index', async () => {
      const count = clamp(4 * this.#usedDirectoryIds, 4, operations.MAX_RESERVED_IDS);
      const args = { session: this.#session, count };
      const first = await this.#cluster.router.call(operations.reserveDirectoryIds, args);
      for (let id = first; id < first + count; id++) this.#directoryIds.push(id);
      return true;
    });
  }

  #requireOsdRoom(): void {
    if (this.#osds.until < this.#now())
      throw new Missing(this.#calls.start('osd', () => this.#checkOsds()));
    if (!this.#osds.haveRoom) throw DECLINED;
  }

  async #checkOsds(): Promise<boolean> {
    const disks = await askDisks(this.#cluster);
    const haveRoom = disks.every(
      (disk) => disk && disk.freeBytes - disk.reserveBytes >= MIN_OSD_BYTES,
    );
    // An OSD that does not answer makes each check slow.
    this.#osds = { haveRoom, until: this.#now() + (haveRoom ? OSD_CHECK_MS : 10 * OSD_CHECK_MS) };
    return true;
  }
}
