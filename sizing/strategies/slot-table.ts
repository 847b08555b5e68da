import { Tally } from '../model/server-counts.ts';
import { SERVER_BYTES } from '../model/strategy.ts';

/** The rivals' lookup table from a hash to a server. */
export class SlotTable {
  readonly owners: number[];
  servers: number;

  constructor(slots: number, servers: number) {
    this.owners = Array.from({ length: slots }, (_, slot) => slot % servers);
    this.servers = servers;
  }

  get bytes(): number {
    return this.owners.length * SERVER_BYTES;
  }

  slotOf(hash: number): number {
    return (hash >>> 0) % this.owners.length;
  }

  serverOf(hash: number): number {
    return this.owners[this.slotOf(hash)] as number;
  }

  /** Moves only what a new server is due, or what a leaving one had. */
  resize(servers: number): void {
    const held = new Tally(servers);
    for (const owner of this.owners) if (owner < servers) held.add(owner);
    for (const [slot, owner] of this.owners.entries()) {
      if (owner < servers) continue;
      this.owners[slot] = held.lightest();
      held.add(held.lightest());
    }
    const share = this.owners.length / servers;
    for (; this.servers < servers; this.servers++) {
      for (const [slot, owner] of this.owners.entries()) {
        if (held.of(this.servers) + 1 > share || held.of(owner) <= share) continue;
        this.owners[slot] = this.servers;
        held.shift(1, owner, this.servers);
      }
    }
    this.servers = servers;
  }
}
