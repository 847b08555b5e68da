import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import Fastify, { type FastifyInstance } from 'fastify';
import type { Logger } from '../core/environment.ts';
import { messageOf } from '../core/errors.ts';
import { MAX_CONNECTIONS } from '../core/limits.ts';
import { HTTP_LIMITS } from '../core/system/metrics.ts';
import { addPageRoutes, type Watched } from './page/routes.ts';
import { OperatorMetrics } from './watch/metrics.ts';

const REACHED_ON_LOOPBACK = ['127.0.0.1', '::1', '0.0.0.0', '::'];

export interface OperatorState {
  /** It could take over: a standby is ready too. */
  ready: boolean;
  leading: boolean;
  clusters: Watched[];
}

/** The operator's probes, metrics and status page. The caller may add routes, and then listens. */
export function createHttp(stateOf: () => OperatorState): FastifyInstance {
  const metrics = new OperatorMetrics();
  const app = Fastify(HTTP_LIMITS);
  app.server.maxConnections = MAX_CONNECTIONS;
  app.get('/healthz', async () => 'ok\n');
  app.get('/readyz', async (_, reply) =>
    stateOf().ready ? 'ok\n' : reply.code(503).send('starting\n'),
  );
  app.get('/metrics', async (_, reply) => {
    const { leading, clusters } = stateOf();
    metrics.sample(leading, clusters);
    return reply.type(metrics.registry.contentType).send(await metrics.registry.metrics());
  });
  addPageRoutes(app, stateOf);
  return app;
}

/**
 * `kubectl port-forward` reaches a pod only on its loopback address. Call it once the app listens.
 */
export async function listenOnLoopbackToo(app: FastifyInstance, logger: Logger): Promise<void> {
  const { address, port } = app.server.address() as AddressInfo;
  if (REACHED_ON_LOOPBACK.includes(address)) return;
  const server = createServer((request, response) => app.routing(request, response)).unref();
  server.on('error', (error) =>
    logger.warn({ reason: messageOf(error) }, 'cannot serve on the loopback address'),
  );
  app.server.once('close', () => server.close().closeAllConnections());
  await once(server.listen(port, '127.0.0.1'), 'listening').catch(() => {});
}
