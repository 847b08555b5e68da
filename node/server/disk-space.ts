import type { DiskReport } from '../../core/cluster/report.ts';
import { MiB } from '../../core/limits.ts';
import type { Disk } from '../storage/disk.ts';

/**
 * Room for the log, a flush and the writes in flight, so that deletes still work on a full disk.
 */
function defaultReserve(totalBytes: number): number {
  return Math.round(Math.min(1024 * MiB, Math.max(128 * MiB, totalBytes * 0.05)));
}

export async function measureDisk(disk: Disk, reserve: number | undefined): Promise<DiskReport> {
  const { totalBytes, freeBytes, reusableBytes = 0 } = await disk.space();
  const reserveBytes = reserve ?? defaultReserve(totalBytes);
  // The log cannot use the database's pages, so half of the reserve must be really free.
  const full = freeBytes + Math.min(reusableBytes, freeBytes) < reserveBytes;
  return { totalBytes, freeBytes, reserveBytes, full };
}
