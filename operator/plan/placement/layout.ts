import { holdersOf, type Member, type Slot } from '../../../core/cluster/table.ts';

export interface Placement {
  primary: string;
  backups: string[];
}

interface Holder {
  weight: number;
  place: Place;
  slots: Set<number>;
  /**
   * How many copies and primaries the balancer gave the member, or took if negative. They are left
   * out of the counts, so that following weights does not undo the balancer's work.
   */
  tilt: NonNullable<Member['tilt']>;
  primaries: number;
  /** How many of the slots that it is primary of are backed up on each other member. */
  backedBy: Map<string, number>;
}

/**
 * Penalties, each above any sum of the lesser ones for the 16 copies that a slot can have. So two
 * copies share a node only if there is no other way, also where some nodes have no zone.
 */
const SHARED_ZONE = 1;
const SHARED_NODE = 20;
const UNWANTED = 400;

interface Place {
  zone: string | undefined;
  node: string;
}

export function placeOf(domain: string): Place {
  const slash = domain.indexOf('/');
  return { zone: slash < 0 ? undefined : domain.slice(0, slash), node: domain.slice(slash + 1) };
}

export function copiesOf({ primary, backups }: Placement): string[] {
  return [primary, ...backups];
}

/**
 * Where a slot ends up once its move is done. A joining copy inherits the role of the one that
 * leaves.
 */
export function destinationOf(slot: Slot): Placement {
  const staying = holdersOf(slot).filter((id) => id !== slot.leaving);
  const primary =
    slot.leaving === slot.primary ? (slot.joining[0] ?? staying[0] ?? slot.primary) : slot.primary;
  return { primary, backups: staying.filter((id) => id !== primary) };
}

/** Who holds what, with the counts that placing a copy needs. */
export class Layout {
  readonly #holders = new Map<string, Holder>();
  readonly #placements: Placement[] = [];

  constructor(members: Member[]) {
    for (const { id, weight, domain, tilt = { copies: 0, primaries: 0 } } of members) {
      const empty = { slots: new Set<number>(), primaries: 0, backedBy: new Map() };
      this.#holders.set(id, { weight, place: placeOf(domain), tilt, ...empty });
    }
  }

  at(number: number): Placement {
    return this.#placements[number] as Placement;
  }

  place(number: number, placement: Placement): void {
    const before = this.#placements[number];
    if (before) this.#count(number, before, -1);
    this.#placements[number] = placement;
    this.#count(number, placement, 1);
  }

  slotsOf(id: string): ReadonlySet<number> {
    return this.#holder(id).slots;
  }

  /**
   * Copies per weight, halfway through gaining (+1) or losing (-1) one. A move from a higher load
   * to a lower one lowers the sum of count² / weight, so balancing ends, and it ends with counts in
   * proportion to weights.
   */
  copyLoad(id: string, change: 1 | -1): number {
    const { slots, tilt, weight } = this.#holder(id);
    return (slots.size - tilt.copies + change / 2) / weight;
  }

  primaryLoad(id: string, change: 1 | -1): number {
    const { primaries, tilt, weight } = this.#holder(id);
    return (primaries - tilt.primaries + change / 2) / weight;
  }

  /**
   * How much of the primary's work would fall to the backup in a failover, for the backup's weight.
   */
  pairLoad(primary: string, backup: string): number {
    return (this.#holder(primary).backedBy.get(backup) ?? 0) / (this.#holder(backup).weight || 1);
  }

  /** How bad a place the member is beside these copies. */
  misfit(id: string, copies: string[]): number {
    const { weight, place } = this.#holder(id);
    let misfit = weight > 0 ? 0 : UNWANTED;
    for (const other of copies) {
      if (other === id) continue;
      const theirs = this.#holder(other).place;
      if (place.node === theirs.node) misfit += SHARED_NODE;
      else if (place.zone !== undefined && place.zone === theirs.zone) misfit += SHARED_ZONE;
    }
    return misfit;
  }

  /** The copy would be no worse off beside the others than it is now. */
  keepsApart({ number, from, to }: { number: number; from: string; to: string }): boolean {
    const staying = copiesOf(this.at(number)).filter((id) => id !== from);
    return this.misfit(to, staying) <= this.misfit(from, staying);
  }

  #holder(id: string): Holder {
    return this.#holders.get(id) as Holder;
  }

  #count(number: number, placement: Placement, change: 1 | -1): void {
    const primary = this.#holder(placement.primary);
    primary.primaries += change;
    for (const id of placement.backups)
      primary.backedBy.set(id, (primary.backedBy.get(id) ?? 0) + change);
    for (const id of copiesOf(placement)) {
      if (change > 0) this.#holder(id).slots.add(number);
      else this.#holder(id).slots.delete(number);
    }
  }
}
