import { readdirSync, readFileSync } from 'node:fs';
import type { FastifyInstance } from 'fastify';
import type { ActivityLog } from '../watch/activity-log.ts';
import { DOCUMENT } from './document.ts';
import { STYLE } from './style.ts';
import { isAuthorized } from './token.ts';
import { viewOf } from './view.ts';

const SCRIPTS = new URL('browser/', import.meta.url);

/** The browser itself refuses outside assets, and any attempt to make markup from a string. */
const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "connect-src 'self'",
  'img-src data:',
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join('; ');
const HEADERS = {
  'content-security-policy': POLICY,
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'no-referrer',
  'cache-control': 'no-store',
};

export interface Watched {
  cluster: string;
  /** Missing until it has been read. */
  token: string | undefined;
  activity: ActivityLog;
}

/**
 * The page's files are the same for all and need no token. The token chooses the cluster, and opens
 * that one alone.
 */
export function addPageRoutes(
  app: FastifyInstance,
  stateOf: () => { leading: boolean; clusters: Watched[] },
): void {
  const serve = (path: string, type: string, content: string): unknown =>
    app.get(path, async (_, reply) =>
      reply.headers(HEADERS).type(`${type}; charset=utf-8`).send(content),
    );
  serve('/', 'text/html', DOCUMENT);
  serve('/page/style.css', 'text/css', STYLE);
  for (const file of readdirSync(SCRIPTS).filter((name) => name.endsWith('.js')))
    serve(`/page/${file}`, 'text/javascript', readFileSync(new URL(file, SCRIPTS), 'utf8'));

  app.get('/page/view', async (request, reply) => {
    const refuse = (code: number, message: string): unknown =>
      reply.code(code).type('text/plain').send(`${message}\n`);
    reply.headers(HEADERS);
    const { leading, clusters } = stateOf();
    if (!leading)
      return refuse(
        503,
        'This operator is a standby. The Lease dirpath-operator names the one that leads.',
      );
    const watched = clusters.find(({ token }) =>
      isAuthorized(request.headers.authorization, token),
    );
    if (watched)
      return (
        (await viewOf(watched.cluster, watched.activity)) ??
        refuse(503, 'The operator is starting.')
      );
    reply.header('www-authenticate', 'Bearer');
    return refuse(401, 'No cluster here has this token.');
  });
}
