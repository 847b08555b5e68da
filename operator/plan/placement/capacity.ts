import type { Slot } from '../../../core/cluster/table.ts';
import type { TierObservation } from '../observation.ts';
import type { Layout } from './layout.ts';
import type { Roster } from './membership.ts';

/** About what an entry and its attributes take on disk. Reports count only file data. */
export const BYTES_PER_ENTRY = 256;

interface Size {
  entries: number;
  bytes: number;
}

/**
 * How much of its capacity each member holds. It adds up slots instead of asking the disk, whose
 * free space follows a move late or never, and so would have a member shed far more than it has to.
 */
export class Fill {
  readonly #sizes: Size[];
  readonly #capacities = new Map<string, Size>();
  readonly #held = new Map<string, Size>();

  constructor({ servers }: TierObservation, slots: Slot[], roster: Roster, layout: Layout) {
    this.#sizes = slots.map((slot, number) => {
      const { entries = 0, bytes = 0 } = roster.primaryReport(number, slot) ?? {};
      return { entries, bytes: bytes + entries * BYTES_PER_ENTRY };
    });
    for (const { id, name } of roster.members) {
      const given = servers.find((server) => server.name === name)?.capacity;
      const disk = roster.reportOf(id)?.disk;
      const volume = disk
        ? Math.max(1, disk.totalBytes - disk.reserveBytes)
        : Number.POSITIVE_INFINITY;
      const bytes = Math.min(volume, given?.bytes ?? volume);
      this.#capacities.set(id, { entries: given?.entries ?? Number.POSITIVE_INFINITY, bytes });
      this.#held.set(id, { entries: 0, bytes: 0 });
      for (const number of layout.slotsOf(id)) this.count(number, id, 1);
    }
  }

  bytesOf(number: number): number {
    return (this.#sizes[number] as Size).bytes;
  }

  /**
   * From 0 to 1 within its capacity; with one more copy of a slot, or one fewer, if that is given.
   */
  of(id: string, number = 0, change: 1 | 0 | -1 = 0): number {
    const held = this.#held.get(id) as Size;
    const capacity = this.#capacities.get(id) as Size;
    const part = (field: keyof Size): number =>
      (held[field] + change * (this.#sizes[number] as Size)[field]) / capacity[field];
    return Math.max(part('entries'), part('bytes'));
  }

  count(number: number, id: string, change: 1 | -1): void {
    const held = this.#held.get(id) as Size;
    const size = this.#sizes[number] as Size;
    held.entries += change * size.entries;
    held.bytes += change * size.bytes;
  }
}
