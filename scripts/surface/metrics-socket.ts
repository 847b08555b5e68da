import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { serveMetrics } from '../../core/system/metrics.ts';

/** Serves a page of metrics on a Unix socket, as a mount does. */
export async function withMetricsSocket<T>(
  page: string,
  use: (socket: string) => Promise<T>,
): Promise<T> {
  const directory = await mkdtemp(join(tmpdir(), 'dirpath-surface-'));
  try {
    const socket = join(directory, 'socket');
    await serveMetrics(socket, async () => page);
    return await use(socket);
  } finally {
    await rm(directory, { recursive: true });
  }
}
