import { mkdir, rm, stat } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { promisify } from 'node:util';
import { type handleUnaryCall, Server, ServerCredentials, status } from '@grpc/grpc-js';
import pino from 'pino';
import { CSI_DRIVER } from '../../core/admin/csi.ts';
import { deferred } from '../../core/concurrency.ts';
import type { Logger } from '../../core/environment.ts';
import { DirPathError, type ErrorCode, hasCode, messageOf } from '../../core/errors.ts';
import { serveMetrics } from '../../core/system/metrics.ts';
import { hierarchiesIn } from './cgroups.ts';
import { PluginMetrics } from './metrics.ts';
import { Mounts } from './mounts.ts';
import {
  METHODS,
  type Method,
  type PathRequest,
  type PublishRequest,
  SERVICE_TYPES,
} from './protocol.ts';
import { checkTarget, publicationOf } from './requests.ts';

const MAX_SOCKET_PATH_BYTES = 107;
const KILLED_CHECK_MS = 10_000;

/**
 * Any other failure is `UNAVAILABLE`, after which the kubelet assumes that there may be a mount to
 * undo.
 */
const STATUSES: Partial<Record<ErrorCode, status>> = {
  EINVAL: status.INVALID_ARGUMENT,
  ENOENT: status.NOT_FOUND,
  EBUSY: status.ABORTED,
};

export interface PluginOptions {
  node: string;
  kubeletDir: string;
  cgroups?: string;
  http?: string;
  logLevel: string;
}

type Handler = (request: never) => object | Promise<object>;

function answering(
  method: string,
  handler: Handler,
  logger: Logger,
  metrics: PluginMetrics,
): handleUnaryCall<never, object> {
  return async ({ request }, answer) => {
    try {
      answer(null, await handler(request));
      metrics.countCall(method, 'OK');
    } catch (error) {
      // Never the request, which holds keys.
      logger.warn({ method, reason: messageOf(error) }, 'a call failed');
      const code = (error instanceof DirPathError && STATUSES[error.code]) || status.UNAVAILABLE;
      answer({ code, details: messageOf(error) });
      metrics.countCall(method, status[code]);
    }
  };
}

/**
 * The kubelet finds a plugin by its socket in this directory. One socket serves both registration
 * and CSI.
 */
async function socketIn(kubeletDir: string): Promise<string> {
  const registry = join(kubeletDir, 'plugins_registry');
  const socket = join(registry, `${CSI_DRIVER}.sock`);
  if (!(await stat(registry).catch(() => undefined))?.isDirectory()) {
    throw new DirPathError(
      'EINVAL',
      `there is no ${registry}; give the kubelet's directory (the chart's csi.kubeletDir)`,
    );
  }
  if (Buffer.byteLength(socket) > MAX_SOCKET_PATH_BYTES) {
    throw new DirPathError(
      'ENAMETOOLONG',
      `${socket} is too long for a socket; use a shorter kubelet directory`,
    );
  }
  return socket;
}

/** For as long as the plugin runs. */
async function watchForKilled(mounts: Mounts): Promise<never> {
  for (;;) {
    await mounts.abortKilled();
    await setTimeout(KILLED_CHECK_MS, undefined, { ref: false });
  }
}

/** Resolves after SIGTERM, and fails if the kubelet refuses it. Either way the mounts stay. */
export async function runPlugin(
  options: PluginOptions,
  entry: string,
  version: string,
): Promise<void> {
  const logger = pino({ level: options.logLevel }, pino.destination({ sync: true }));
  const kubeletDir = resolve(options.kubeletDir);
  const socket = await socketIn(kubeletDir);
  const directory = join(kubeletDir, 'plugins', CSI_DRIVER);
  await mkdir(directory, { recursive: true, mode: 0o700 });
  const hierarchies = options.cgroups === undefined ? [] : await hierarchiesIn(options.cgroups);
  const mounts = new Mounts(directory, { entry, hierarchies }, logger);
  const metrics = new PluginMetrics(() => mounts.published(join(kubeletDir, 'pods/')));
  if (options.http !== undefined) {
    // Pods must get their volumes even if another program on the node has the port.
    await serveMetrics(options.http, () => metrics.page()).catch((error) => {
      if (!hasCode(error, 'EBUSY')) throw error;
      logger.error({ reason: messageOf(error) }, 'serving no metrics');
    });
  }
  const ended = deferred();
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => ended.resolve());

  const handlers: Record<Method, Handler> = {
    GetInfo: () => ({ type: 'CSIPlugin', name: CSI_DRIVER, endpoint: socket, versions: ['1.0.0'] }),
    NotifyRegistrationStatus({ registered, error }: { registered: boolean; error: string }) {
      if (registered) logger.info({ socket }, 'registered with the kubelet');
      else ended.reject(new DirPathError('EPROTO', `the kubelet refused the plugin: ${error}`));
      return {};
    },
    GetPluginInfo: () => ({ name: CSI_DRIVER, version }),
    GetPluginCapabilities: () => ({}),
    Probe: () => ({ ready: { value: true } }),
    NodeGetInfo: () => ({ nodeId: options.node }),
    NodeGetCapabilities: () => ({
      capabilities: Object.values(SERVICE_TYPES).map((value) => ({ rpc: { value } })),
    }),
    async NodePublishVolume(request: PublishRequest) {
      checkTarget(request.volumeId, request.targetPath, kubeletDir);
      await mounts.publish(request.targetPath, () => publicationOf(request));
      return {};
    },
    async NodeUnpublishVolume({ volumeId, path }: PathRequest) {
      checkTarget(volumeId, path, kubeletDir);
      await mounts.unpublish(path);
      return {};
    },
    async NodeGetVolumeStats({ volumeId, path }: PathRequest) {
      checkTarget(volumeId, path, kubeletDir);
      return { usage: await mounts.usage(path) };
    },
  };
  const server = new Server();
  const calls = Object.entries(handlers).map(([method, handler]) => [
    method,
    answering(method, handler, logger, metrics),
  ]);
  server.addService(METHODS, Object.fromEntries(calls));
  // Whoever can write to the socket can mount.
  process.umask(0o077);
  await rm(socket, { force: true });
  await promisify(server.bindAsync.bind(server))(
    `unix:${socket}`,
    ServerCredentials.createInsecure(),
  );
  void watchForKilled(mounts);
  // A call that is cut short is made again by the kubelet.
  await ended.promise.finally(() => server.forceShutdown());
}
