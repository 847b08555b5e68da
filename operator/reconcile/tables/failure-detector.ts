/** Longer than a lease, so that a successor need not wait. */
export const DOWN_AFTER_MS = 2500;
/**
 * For a member that this operator has never heard, which may be starting. Clients wait this long
 * on top of the election when a node takes the leader and a member with it.
 */
export const UNHEARD_DOWN_AFTER_MS = 4000;
/**
 * When most members are silent, the fault is more likely ours. We then wait this many times as
 * long.
 */
export const MASS_SILENCE_PATIENCE = 12;

/** Decides which members have been silent for too long. */
export class Silence {
  readonly #remainingMs = new Map<string, number>();

  heard(member: string): void {
    this.#remainingMs.set(member, DOWN_AFTER_MS);
  }

  /**
   * Counts time that the operator has spent listening. `members` are those not yet declared down.
   */
  advance(elapsedMs: number, members: string[], answering: ReadonlySet<string>): void {
    const heard = members.filter((id) => answering.has(id)).length;
    let countedMs = elapsedMs;
    if (heard === 0) countedMs = 0;
    else if (heard * 2 < members.length) countedMs = elapsedMs / MASS_SILENCE_PATIENCE;
    for (const id of this.#remainingMs.keys())
      if (!members.includes(id) && !answering.has(id)) this.#remainingMs.delete(id);
    for (const id of members)
      this.#remainingMs.set(id, (this.#remainingMs.get(id) ?? UNHEARD_DOWN_AFTER_MS) - countedMs);
  }

  silent(): Set<string> {
    return new Set(
      [...this.#remainingMs].flatMap(([id, remainingMs]) => (remainingMs <= 0 ? [id] : [])),
    );
  }
}
