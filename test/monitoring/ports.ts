import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';

/**
 * On 127.0.0.1. It is below those that Linux hands out, so no connection takes it before the caller
 * does.
 */
export async function freePort(): Promise<number> {
  for (let attempt = 0; attempt < 20; attempt++) {
    const [server, port] = [createServer(), randomInt(20_000, 30_000)];
    if (!(await once(server.listen(port, '127.0.0.1'), 'listening').catch(() => undefined)))
      continue;
    await once(server.close(), 'close');
    return port;
  }
  throw new Error('found no free port');
}
