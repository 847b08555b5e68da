// The HTTP routes of each kind of process.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { join } from 'node:path';
import type { FastifyInstance } from 'fastify';
import type { Project } from 'typescript/sync';
import { serveMetrics, withShortPath } from '../../core/system/metrics.ts';
import { createHttp as createServerHttp } from '../../node/server/http.ts';
import { ServerMetrics } from '../../node/server/metrics.ts';
import { createHttp as createOperatorHttp } from '../../operator/http.ts';
import { filesContaining, ROOT } from './compiler.ts';
import { withMetricsSocket } from './metrics-socket.ts';

const NEW_FASTIFY = 'fastify.initialization';
/** Only the status page itself asks for these, so they may be renamed. */
const ASSET = /\.(css|js)$/;

/** Fastify announces a new instance before it has routes, which is when a hook must be added. */
function routesOf(create: () => FastifyInstance): string[] {
  const routes: string[] = [];
  const watch = (message: unknown): void => {
    (message as { fastify: FastifyInstance }).fastify.addHook('onRoute', ({ method, url }) => {
      if (!ASSET.test(url)) routes.push(...[method].flat().map((verb) => `${verb} ${url}`));
    });
  };
  subscribe(NEW_FASTIFY, watch);
  create();
  unsubscribe(NEW_FASTIFY, watch);
  return routes;
}

/** `serveMetrics` has no table of routes, so it is asked for the one that it is there for. */
function metricsRoutesAt(socket: string): Promise<string[]> {
  return withShortPath(socket, async (socketPath) => {
    const request = get({ socketPath, path: '/metrics', agent: false });
    const [response] = (await once(request, 'response')) as [IncomingMessage];
    return response.resume().statusCode === 200 ? [`GET ${request.path}`] : [];
  });
}

export async function routeItems(project: Project): Promise<string[]> {
  const routes: Record<string, string[]> = {
    server: routesOf(() => createServerHttp(new ServerMetrics('mds'), () => undefined)),
    operator: routesOf(() =>
      createOperatorHttp(() => ({ ready: true, leading: true, clusters: [] })),
    ),
  };
  const callers = filesContaining(project, `${serveMetrics.name}(`);
  for (const owner of ['mount', 'csi']) {
    const serves = callers.some(({ fileName }) => fileName.startsWith(join(ROOT, 'client', owner)));
    routes[owner] = serves ? await withMetricsSocket('', metricsRoutesAt) : [];
  }
  return Object.entries(routes).flatMap(([owner, list]) =>
    list.map((route) => `route ${owner} ${route}`),
  );
}
