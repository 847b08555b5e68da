export const sum = (values: Iterable<number>): number =>
  [...values].reduce((total, value) => total + value, 0);

export function add<Key>(totals: Map<Key, number>, key: Key, amount: number): void {
  totals.set(key, (totals.get(key) ?? 0) + amount);
}

export function meanOf<Key>(series: Map<Key, number>[]): Map<Key, number> {
  const means = new Map<Key, number>();
  for (const values of series)
    for (const [key, value] of values) add(means, key, value / series.length);
  return means;
}
