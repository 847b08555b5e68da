import { hostname } from 'node:os';
import { isDeepStrictEqual } from 'node:util';
import { KubeConfig } from '@kubernetes/client-node';
import pino, { type Logger } from 'pino';
import { splitAddress } from '../../../core/address.ts';
import type { OpenVolumeStore } from '../../../core/admin/csi.ts';
import { sleep } from '../../../core/environment.ts';
import { messageOf } from '../../../core/errors.ts';
import { systemEnvironment } from '../../../core/system/environment.ts';
import { createHttp, listenOnLoopbackToo } from '../../http.ts';
import { statusWithoutCluster } from '../../plan/servers/status.ts';
import { Reconciler } from '../../reconcile/reconciler.ts';
import { Api } from './client/api.ts';
import { poolsOf, startCaches } from './client/caches.ts';
import { ELECTION_MS, Election } from './client/election.ts';
import { Owner } from './client/owner.ts';
import { PageSecret } from './cluster/page-secret.ts';
import { KubernetesRuntime, patchStatus, type Surroundings } from './cluster/runtime.ts';
import { PROVISION_MS, startProvisioner } from './volumes/start.ts';

const MANAGE_MS = 250;

export interface OperatorOptions {
  image: string;
  watchNamespace?: string;
  provision?: boolean;
  userFromPlatform?: boolean;
  http: string;
  logLevel: string;
}

/** By the uid of the cluster. */
type Running = Map<string, { cluster: string; reconciler: Reconciler; page: PageSecret }>;

/** Runs one reconciler for each cluster while this operator leads, and none otherwise. */
async function manage(
  running: Running,
  leading: boolean,
  around: Surroundings,
  logger: Logger,
): Promise<void> {
  const { api, caches } = around;
  const clusters = leading
    ? caches.DirPathCluster.all().filter(({ metadata }) => !metadata.deletionTimestamp)
    : [];
  const ended = [...running].filter(
    ([uid]) => !clusters.some(({ metadata }) => metadata.uid === uid),
  );
  for (const [uid] of ended) running.delete(uid);
  await Promise.all(ended.map(([, { reconciler }]) => reconciler.stop()));
  for (const { metadata } of clusters.filter(({ metadata }) => !running.has(metadata.uid))) {
    const { namespace = '', name, uid } = metadata;
    const cluster = `${namespace}/${name}`;
    const owner = new Owner(namespace, name, uid);
    const log = logger.child({ cluster });
    const reconciler = new Reconciler(systemEnvironment, new KubernetesRuntime(around, owner), log);
    running.set(uid, {
      cluster,
      reconciler,
      page: new PageSecret(api, owner, systemEnvironment.clock, log),
    });
  }
  for (const { page } of running.values()) void page.refreshIfDue();
  for (const pool of leading ? poolsOf(caches) : []) {
    if (caches.DirPathCluster.get(pool.metadata.namespace ?? '', pool.spec.clusterRef.name))
      continue;
    const status = statusWithoutCluster(pool, Date.now());
    if (!isDeepStrictEqual(status, pool.status)) await patchStatus(api, pool, status);
  }
}

/** Resolves after SIGTERM, once a standby can take over. */
export async function runOperator(
  options: OperatorOptions,
  openVolumeStore: OpenVolumeStore,
): Promise<void> {
  const { clock } = systemEnvironment;
  const logger = pino({ level: options.logLevel });
  let stopping = false;
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => (stopping = true));

  const config = new KubeConfig();
  config.loadFromCluster();
  const api = new Api(config);
  const caches = startCaches(config, api, options.watchNamespace, logger);
  const isReady = (): boolean => Object.values(caches).every(({ filled }) => filled);
  const election = new Election(
    api,
    clock,
    config.getContexts()[0]?.namespace ?? 'default',
    hostname(),
  );
  const running: Running = new Map();
  const app = createHttp(() => {
    const clusters = [...running.values()].map(({ cluster, reconciler, page }) => ({
      cluster,
      token: page.token,
      activity: reconciler.activity,
    }));
    return { ready: isReady(), leading: election.leading, clusters };
  });
  await app.listen(splitAddress(options.http));
  await listenOnLoopbackToo(app, logger);
  const { image, userFromPlatform } = options;
  const around: Surroundings = { api, caches, image, userFromPlatform };
  const provision = options.provision
    ? startProvisioner(config, around, openVolumeStore, options.watchNamespace, logger)
    : undefined;

  const repeat = async (
    periodMs: number,
    what: string,
    step: () => Promise<void>,
  ): Promise<void> => {
    while (!stopping) {
      if (isReady())
        await step().catch((error) => logger.warn({ reason: messageOf(error) }, `${what} failed`));
      await sleep(clock, periodMs);
    }
  };
  let led = false;
  await Promise.all([
    repeat(ELECTION_MS, 'the election', () => election.campaign()),
    repeat(MANAGE_MS, 'managing clusters', () => {
      if (led !== election.leading) logger.info({}, led ? 'no longer leading' : 'leading');
      led = election.leading;
      return manage(running, led, around, logger);
    }),
    repeat(PROVISION_MS, 'provisioning', async () => provision?.(election.leading)),
  ]);
  provision?.(false);
  await manage(running, false, around, logger);
  await election
    .resign()
    .catch((error) => logger.warn({ reason: messageOf(error) }, 'could not give up the lease'));
  await app.close();
}
