import { once } from 'node:events';
import { lstat, open, rm } from 'node:fs/promises';
import { createServer, type Server } from 'node:http';
import { basename, dirname } from 'node:path';
import { collectDefaultMetrics, Registry } from 'prom-client';
import { splitAddress } from '../address.ts';
import { DirPathError, hasCode, messageOf } from '../errors.ts';

export const LATENCY_BUCKETS = [
  0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5,
];
/** They must not use up the descriptors that a mount needs for its cluster. */
const MAX_CONNECTIONS = 64;

/** For fastify. No route takes a body, and anyone may connect. */
export const HTTP_LIMITS = { forceCloseConnections: true, bodyLimit: 1024, requestTimeout: 30_000 };

export function collectProcessMetrics(registry: Registry): void {
  collectDefaultMetrics({ register: registry });
  // Gauges whose names end like counters break Prometheus's conventions; each has a twin without
  // the suffix.
  for (const kind of ['handles', 'requests', 'resources'])
    registry.removeSingleMetric(`nodejs_active_${kind}_total`);
}

/**
 * A socket's path is limited to about 100 bytes, so `use` gets one that leads through the
 * directory's descriptor.
 */
export async function withShortPath<T>(
  socket: string,
  use: (path: string) => Promise<T>,
): Promise<T> {
  const directory = await open(dirname(socket), 'r');
  try {
    return await use(`/proc/self/fd/${directory.fd}/${basename(socket)}`);
  } finally {
    await directory.close();
  }
}

async function listen(server: Server, address: string): Promise<unknown> {
  if (!address.startsWith('/')) return once(server.listen(splitAddress(address)), 'listening');
  // A socket outlives its process. Any other kind of file is somebody's, and stays.
  if ((await lstat(address).catch(() => undefined))?.isSocket()) await rm(address);
  return withShortPath(address, (path) => once(server.listen(path), 'listening'));
}

/**
 * Serves `/metrics` on HOST:PORT or a Unix socket, for as long as the process lives. It is for the
 * processes that have no other route, and of which a node runs too many to load a framework into
 * each.
 */
export async function serveMetrics(address: string, page: () => Promise<string>): Promise<void> {
  const server = createServer((request, response) => {
    if (request.url?.split('?')[0] !== '/metrics')
      return void response.writeHead(404).end('only /metrics is here\n');
    page().then(
      (text) =>
        response.writeHead(200, { 'content-type': Registry.PROMETHEUS_CONTENT_TYPE }).end(text),
      (error) =>
        response.writeHead(500, { 'content-type': 'text/plain' }).end(`${messageOf(error)}\n`),
    );
  }).unref();
  server.maxConnections = MAX_CONNECTIONS;
  await listen(server, address).catch((error) => {
    if (hasCode(error, 'EADDRINUSE'))
      throw new DirPathError('EBUSY', `${address} is in use; give another to --http`);
    throw new DirPathError('EINVAL', `cannot serve metrics on ${address}: ${messageOf(error)}`);
  });
  // Failing to accept a scraper must not end the process.
  server.on('error', () => {});
}
