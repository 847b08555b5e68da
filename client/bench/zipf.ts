/** Draws from 0 to `count - 1`, where rank r comes up in proportion to 1 / (r + 1). */
export function zipf(count: number, random: () => number = Math.random): () => number {
  const totals = new Float64Array(count);
  let total = 0;
  for (let rank = 0; rank < count; rank++) {
    total += 1 / (rank + 1);
    totals[rank] = total;
  }
  return () => {
    const drawn = random() * (totals[count - 1] as number);
    let low = 0;
    let high = count - 1;
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((totals[middle] as number) <= drawn) low = middle + 1;
      else high = middle;
    }
    return low;
  };
}
