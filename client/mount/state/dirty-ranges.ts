export interface Range {
  start: number;
  data: Buffer;
}

const endOf = ({ start, data }: Range): number => start + data.length;

/** Bytes written at offsets. A later write replaces what it covers. */
export class DirtyRanges {
  /** In order, and without overlaps. */
  readonly #ranges: Range[] = [];

  add(added: Range): void {
    const ranges = this.#ranges;
    const start = added.start;
    const end = endOf(added);
    let first = 0;
    let high = ranges.length;
    while (first < high) {
      const middle = (first + high) >>> 1;
      if (endOf(ranges[middle] as Range) <= start) first = middle + 1;
      else high = middle;
    }
    let after = first;
    while (after < ranges.length && (ranges[after] as Range).start < end) after++;
    const replacement = [added];
    if (after > first) {
      const head = ranges[first] as Range;
      const tail = ranges[after - 1] as Range;
      if (head.start < start)
        replacement.unshift({ ...head, data: head.data.subarray(0, start - head.start) });
      if (endOf(tail) > end)
        replacement.push({ start: end, data: tail.data.subarray(end - tail.start) });
    }
    ranges.splice(first, after - first, ...replacement);
  }

  /** The longest stretches without a gap, in order. */
  *runs(): Generator<Range> {
    let run: Range[] = [];
    for (const [index, range] of this.#ranges.entries()) {
      run.push(range);
      if (this.#ranges[index + 1]?.start === endOf(range)) continue;
      yield run.length === 1
        ? range
        : { start: (run[0] as Range).start, data: Buffer.concat(run.map(({ data }) => data)) };
      run = [];
    }
  }
}
