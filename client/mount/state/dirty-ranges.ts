import type { Run } from '../../files/commits.ts';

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
  runs(): Run[] {
    const runs: Run[] = [];
    let end = -1;
    for (const range of this.#ranges) {
      if (range.start !== end) runs.push({ offset: range.start, buffers: [] });
      runs.at(-1)?.buffers.push(range.data);
      end = endOf(range);
    }
    return runs;
  }
}
