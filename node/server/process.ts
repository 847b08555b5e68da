import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { pino } from 'pino';
import { joinAddress, splitAddress } from '../../core/address.ts';
import type { Role } from '../../core/cluster/table.ts';
import { deferred } from '../../core/concurrency.ts';
import { stopOnBrokenInvariant } from '../../core/errors.ts';
import { parseKeyring } from '../../core/security/keyring.ts';
import { writeFileDurably } from '../../core/system/durable-file.ts';
import { systemEnvironment } from '../../core/system/environment.ts';
import { type Traffic, tuneProcess } from '../../core/system/tuning.ts';
import { readTextFile } from '../../core/text.ts';
import { openDataDirectory } from '../storage/data-directory.ts';
import { MisorderedDatabase } from '../storage/rebuild.ts';
import { createHttp } from './http.ts';
import { followKeyFile } from './key-file.ts';
import { TooOld } from './level-keeper.ts';
import { ServerMetrics } from './metrics.ts';
import { Server } from './server.ts';

/** EX_SOFTWARE of sysexits.h. */
const EXIT_BROKEN_INVARIANT = 70;
const TRAFFIC: Record<Role, Traffic> = { index: 'metadata', mds: 'small writes', osd: 'chunks' };

export interface ProcessOptions {
  data: string;
  keyFile: string;
  listen: string;
  http: string;
  logLevel: string;
  reserveBytes?: number;
  scrubInterval?: number;
}

/**
 * Runs a server until SIGTERM or SIGINT. It rejects if the server cannot start, or its disk fails.
 */
export async function runServerProcess(role: Role, options: ProcessOptions): Promise<void> {
  tuneProcess(TRAFFIC[role]);
  const ended = deferred();
  for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => ended.resolve());
  const keyring = parseKeyring(await readTextFile(options.keyFile), options.keyFile);
  const disk = await openDataDirectory(options.data, role);
  const logger = pino({ level: options.logLevel, base: { role, member: disk.member } });
  const metrics = new ServerMetrics(role);
  // At once, and with no flush: what is in memory can no longer be trusted, and the log has all
  // that was acknowledged.
  stopOnBrokenInvariant((error) => {
    logger.fatal({ err: error }, 'stopping on a broken invariant');
    process.exit(EXIT_BROKEN_INVARIANT);
  });

  let server: Server | undefined;
  const http = createHttp(metrics, () => server);
  const httpAt = splitAddress(options.http);
  await http.listen(httpAt);
  const httpAddress = joinAddress(httpAt.host, (http.server.address() as AddressInfo).port);

  server = await Server.start({
    role,
    environment: systemEnvironment,
    disk,
    keyring,
    listen: options.listen,
    logger,
    reserveBytes: options.reserveBytes,
    scrubIntervalMs: options.scrubInterval && options.scrubInterval * 1000,
    observe: (operation, outcome, durationMs) => metrics.observe(operation, outcome, durationMs),
    failed(error) {
      logger.fatal(
        { err: error },
        error instanceof TooOld ? 'this release is too old' : 'the disk failed',
      );
      ended.reject(error);
    },
  });
  const stopFollowing = followKeyFile(
    options.keyFile,
    systemEnvironment.clock,
    logger,
    server.useKeyring.bind(server),
  );
  const endpoint = { format: 1, pid: process.pid, address: server.address, httpAddress };
  await writeFileDurably(
    join(options.data, 'endpoint.json'),
    `${JSON.stringify(endpoint)}\n`,
    0o660,
  );
  logger.info({ address: server.address, httpAddress }, 'listening');

  await ended.promise.catch(async (error) => {
    if (error instanceof MisorderedDatabase) await disk.requestRebuild();
    throw error;
  });
  logger.info({}, 'stopping');
  await server.stop();
  stopFollowing();
  await http.close();
  await disk.close();
  logger.info({}, 'stopped');
}
