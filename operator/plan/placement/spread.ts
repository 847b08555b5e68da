import type { Table } from '../../../core/cluster/table.ts';
import { hashId } from '../../../core/filesystem/placement.ts';
import { HASH_END, type Shard } from '../../../core/filesystem/shards.ts';
import { least } from '../least.ts';
import { add, sum } from '../totals.ts';
import { destinationOf } from './layout.ts';
import { poolsBySlot } from './pins.ts';

export const widthOf = ({ start, end }: Shard): number => (end - start) / HASH_END;

/**
 * How one directory's range of hashes is divided among the members that may hold it. Entries and
 * writes follow that.
 */
export class Spread {
  readonly members: string[];
  readonly #directory: number;
  readonly #primaries: string[];
  readonly #slots = new Map<string, number[]>();
  readonly #weights = new Map<string, number>();
  readonly #parts = new Map<string, number>();
  readonly #shardsIn = new Map<number, number>();

  /** `pinned` are the slots that it is confined to. */
  constructor(table: Table, directory: number, shards: Shard[], pinned: number[] | undefined) {
    this.#directory = directory;
    this.#primaries = table.slots.map((slot) => destinationOf(slot).primary);
    const reserved = poolsBySlot(table.pins ?? []);
    const usable = pinned ?? [...table.slots.keys()].filter((number) => !reserved.has(number));
    for (const { id, weight, state } of table.members) {
      const slots = usable.filter((number) => this.#primaries[number] === id);
      if (state !== 'active' || slots.length === 0) continue;
      this.#slots.set(id, slots);
      this.#weights.set(id, weight);
    }
    this.members = [...this.#slots.keys()];
    for (const shard of shards) {
      add(this.#parts, this.primaryOf(shard.slot), widthOf(shard));
      add(this.#shardsIn, shard.slot, 1);
    }
  }

  primaryOf(slot: number): string {
    return this.#primaries[slot] as string;
  }

  partOf(id: string): number {
    return this.#parts.get(id) ?? 0;
  }

  /** 1 for a member that has exactly its share. */
  ratioOf(id: string, change = 0): number {
    return (
      ((this.partOf(id) + change) * sum(this.#weights.values())) / (this.#weights.get(id) ?? 0) || 0
    );
  }

  /** The member that a part of this width should go to. It may well be the one that has it. */
  bestFor(width: number, from: string, loadOf: (id: string) => number): string | undefined {
    return least(this.members, (id) => [this.ratioOf(id, id === from ? 0 : width), loadOf(id)]);
  }

  /**
   * Picks a slot of the member for a part that leaves `from`. A slot moves as a whole, so the parts
   * avoid each other.
   */
  place(width: number, from: string, to: string, loadOf: (slot: number) => number): number {
    const rank = (slot: number) => [
      this.#shardsIn.get(slot) ?? 0,
      loadOf(slot),
      hashId(this.#directory, slot),
    ];
    const slot = least(this.#slots.get(to) ?? [], rank) as number;
    add(this.#parts, from, -width);
    add(this.#parts, to, width);
    add(this.#shardsIn, slot, 1);
    return slot;
  }
}
