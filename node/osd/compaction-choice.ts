import type { SegmentUsage } from '../storage/segments.ts';

/** Dead bytes for each live one. Compaction then copies at most four bytes to give back one. */
const TOLERATED_WASTE = 0.25;
/** Such a segment gives back at least as much as it costs to copy. */
const MOSTLY_DEAD_SHARE = 0.5;

export interface Room {
  freeBytes: number;
  reserveBytes: number;
}

export function totalOf(segments: SegmentUsage[]): Omit<SegmentUsage, 'segment'> {
  const total = { bytes: 0, liveBytes: 0 };
  for (const { bytes, liveBytes } of segments) {
    total.bytes += bytes;
    total.liveBytes += liveBytes;
  }
  return total;
}

const liveShare = ({ bytes, liveBytes }: SegmentUsage): number =>
  liveBytes === 0 ? 0 : liveBytes / bytes;

/**
 * The segment to compact next: the emptiest, if it is mostly dead or all together waste too much.
 * They may never waste more than is left for new data, so a full disk gets every dead byte back.
 * The copies may go into the reserve, but leave half of the free space to the log.
 */
export function chooseSegment(
  segments: SegmentUsage[],
  { freeBytes, reserveBytes }: Room,
): number | undefined {
  let emptiest: SegmentUsage | undefined;
  for (const candidate of segments) {
    if (liveShare(candidate) >= 1 || candidate.liveBytes > freeBytes / 2) continue;
    if (!emptiest || liveShare(candidate) < liveShare(emptiest)) emptiest = candidate;
  }
  if (!emptiest) return undefined;
  const { bytes, liveBytes } = totalOf(segments);
  const toleratedBytes = Math.min(liveBytes * TOLERATED_WASTE, freeBytes - reserveBytes);
  const isDue = liveShare(emptiest) <= MOSTLY_DEAD_SHARE || bytes - liveBytes > toleratedBytes;
  return isDue ? emptiest.segment : undefined;
}
