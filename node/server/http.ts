import { type FastifyInstance, fastify } from 'fastify';
import { MAX_CONNECTIONS } from '../../core/limits.ts';
import { HTTP_LIMITS } from '../../core/system/metrics.ts';
import type { ServerMetrics } from './metrics.ts';
import type { Server } from './server.ts';

/** A server's probes and metrics. `serverOf` gives nothing until the server has recovered. */
export function createHttp(
  metrics: ServerMetrics,
  serverOf: () => Server | undefined,
): FastifyInstance {
  const http = fastify(HTTP_LIMITS);
  http.server.maxConnections = MAX_CONNECTIONS;
  // Alive from before recovery and whatever the rest of the cluster does, so that no probe kills a
  // busy server.
  http.get('/healthz', () => 'ok\n');
  http.get('/readyz', (_, reply) => (serverOf() ? 'ok\n' : reply.code(503).send('recovering\n')));
  http.get('/metrics', (_, reply) => {
    const server = serverOf();
    if (server) metrics.sample(server);
    void reply.type(metrics.registry.contentType);
    return metrics.registry.metrics();
  });
  return http;
}
