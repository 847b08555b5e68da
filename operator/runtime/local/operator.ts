import { mkdir, rm } from 'node:fs/promises';
import pino from 'pino';
import { ROLES } from '../../../core/cluster/table.ts';
import { lockDirectory } from '../../../core/system/directory-lock.ts';
import { systemEnvironment } from '../../../core/system/environment.ts';
import { createHttp } from '../../http.ts';
import { generateToken, isAuthorized } from '../../page/token.ts';
import { Reconciler } from '../../reconcile/reconciler.ts';
import { type Paths, writeStored } from './files.ts';
import { inspect, terminate } from './processes.ts';
import { findOperator, type Progress } from './progress.ts';
import { LocalRuntime } from './runtime.ts';
import { findServers } from './server-process.ts';
import { requireSpec } from './spec-store.ts';

/** A server that has refused to start this often is not expected to start the next time. */
const HOPELESS_REFUSALS = 3;

export interface LocalOperator {
  /**
   * Resolves if the directory is removed. `down` could no longer find the processes, so the caller
   * must stop them.
   */
  orphaned: Promise<void>;
  /**
   * Stops the servers too, after the operator's last action and before another operator can start.
   */
  stop(): Promise<void>;
}

function progressOf({ assessment }: Reconciler, runtime: LocalRuntime, uid: string): Progress {
  const conditions = runtime.statuses.get(uid)?.conditions ?? [];
  const available = conditions.some(
    ({ type, status }) => type === 'Available' && status === 'True',
  );
  const members = Object.values(assessment?.tables ?? {}).flatMap((table) => table.members);
  const isStarting = ({ name, answering }: { name: string; answering: boolean }): boolean => {
    const server = runtime.servers.get(name);
    const named = members.filter((member) => member.name === name);
    const frozen =
      server?.endpoint && named.length > 0 && named.every(({ state }) => state === 'down');
    return !answering && !frozen && (server?.refusals ?? 0) < HOPELESS_REFUSALS;
  };
  const busy =
    !assessment ||
    assessment.servers.some(isStarting) ||
    assessment.findings.some(({ reason }) => reason === 'Moving');
  return {
    pid: process.pid,
    conditions,
    serving: available && assessment?.serving === true && !assessment.servers.some(isStarting),
    stuck: !available && !busy,
    awaited: Object.values(assessment?.tiers ?? {}).flatMap(({ awaited }) =>
      awaited.map(({ id, name }) => ({ id, name })),
    ),
  };
}

/**
 * Runs the operator of a local cluster in this process. `entry` is the script of the `dirpath`
 * command.
 */
export async function startOperator(paths: Paths, entry: string): Promise<LocalOperator> {
  const unlock = await lockDirectory(paths.directory);
  for (const folder of [paths.tables, paths.processes, paths.logs])
    await mkdir(folder, { recursive: true, mode: 0o700 });
  const { name, uid } = (await requireSpec(paths)).cluster.metadata;
  const token = generateToken();
  const app = createHttp(() => {
    return {
      ready: true,
      leading: true,
      clusters: [{ cluster: name, token, activity: reconciler.activity }],
    };
  });
  const runtime = new LocalRuntime(paths, uid, entry, await findServers(paths));
  // Files that cannot be read are refused here, where the user sees it, and not in a condition.
  await Promise.all([runtime.keys.read(), ...ROLES.map((tier) => runtime.tables.read(tier))]);

  app.get('/progress', async (request, reply) => {
    // This needs the token, since the messages of conditions can name paths.
    if (!isAuthorized(request.headers.authorization, token)) return reply.code(401).send();
    await reconciler.refresh();
    return progressOf(reconciler, runtime, uid);
  });
  const log = pino.destination({ dest: paths.operatorLog, sync: true, mode: 0o600 });
  // A full disk must not end the operator that is to report it.
  log.on('error', () => {});
  const httpAddress = new URL(await app.listen({ host: '127.0.0.1', port: 0 })).host;
  const reconciler = new Reconciler(systemEnvironment, runtime, pino(log));
  const record = {
    pid: process.pid,
    started: (await inspect(process.pid))?.started,
    httpAddress,
    token,
  };
  const stop = async (): Promise<void> => {
    await reconciler.stop();
    await app.close();
    await Promise.all(
      [...runtime.servers.values()].map((server) => server.process && terminate(server.process)),
    );
    if ((await findOperator(paths))?.pid === process.pid) await rm(paths.operator, { force: true });
    await unlock();
  };
  await writeStored(paths.operator, record).catch(async (error) => {
    await stop();
    throw error;
  });
  return { orphaned: runtime.orphaned.promise, stop };
}
