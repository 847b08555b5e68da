/** A count for each server. */
export class Tally {
  readonly counts: number[];

  constructor(servers: number) {
    this.counts = Array(servers).fill(0);
  }

  get total(): number {
    return this.counts.reduce((total, count) => total + count, 0);
  }

  get mean(): number {
    return this.total / this.counts.length;
  }

  get highest(): number {
    return Math.max(...this.counts);
  }

  /** The highest count over the mean: 1 is even. */
  get imbalance(): number {
    return this.highest / this.mean || 1;
  }

  of(server: number): number {
    return this.counts[server] ?? 0;
  }

  add(server: number, amount = 1): void {
    this.counts[server] = this.of(server) + amount;
  }

  shift(amount: number, from: number, to: number): void {
    this.add(from, -amount);
    this.add(to, amount);
  }

  /** The only server, if there is no other than `except`. */
  lightest(except = -1): number {
    let best = except === 0 && this.counts.length > 1 ? 1 : 0;
    for (let server = best + 1; server < this.counts.length; server++)
      if (server !== except && this.of(server) < this.of(best)) best = server;
    return best;
  }

  /** New servers start at 0, and the counts of removed ones are forgotten. */
  resized(servers: number): Tally {
    const tally = new Tally(servers);
    for (const server of tally.counts.keys()) tally.add(server, this.of(server));
    return tally;
  }
}

export function runningTotals(values: Iterable<number>): Float64Array {
  const totals = Float64Array.from(values);
  for (let at = 1; at < totals.length; at++)
    totals[at] = (totals[at - 1] as number) + (totals[at] as number);
  return totals;
}

/** How many of the ascending values are at most this one. */
export function rankOf(ascending: ArrayLike<number>, value: number): number {
  let low = 0;
  let high = ascending.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((ascending[middle] as number) <= value) low = middle + 1;
    else high = middle;
  }
  return low;
}
