import { spawn } from 'node:child_process';
import { open, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { retry } from '../retry.ts';
import { runTool, writeWrapper } from '../wrappers.ts';
import { createCgroups, inCgroups } from './cgroups.ts';

/** The engine has a network of its own, so the port is always free. */
export const REGISTRY_PORT = 5000;
export const REGISTRY = `localhost:${REGISTRY_PORT}`;

const SYSTEM_PATH = '/usr/sbin:/usr/bin:/sbin:/bin';
const NAMESPACES = ['--cgroup', '--ipc', '--mount', '--net', '--pid', '--uts'];

/**
 * Starts dockerd and a registry from the programs in `roots`, with their data in the workspace, and
 * gives the workspace its `docker`. They run until the workspace is removed. Resolves with the path
 * of their network namespace.
 */
export async function startDaemons(
  workspace: string,
  roots: string,
  timeoutMs?: number,
): Promise<string> {
  const system = join(roots, 'system');
  await writeWrapper(workspace, 'docker', {
    program: join(system, 'usr/bin/docker'),
    variables: { HOME: workspace, DOCKER_HOST: `unix://${workspace}/docker.sock` },
  });

  await createCgroups(workspace);
  const isolate = [join(import.meta.dirname, 'isolate.sh'), system, String(REGISTRY_PORT)];
  const [program, ...args] = inCgroups(workspace, ['unshare', ...NAMESPACES, '--fork', ...isolate]);
  const logPath = join(workspace, 'engine.log');
  const log = await open(logPath, 'w');
  const engine = spawn(program, args, {
    cwd: workspace,
    env: { PATH: SYSTEM_PATH },
    stdio: ['ignore', log.fd, log.fd],
    detached: true,
  });
  engine.unref();
  await log.close();

  const hasEnded = () => engine.exitCode !== null || engine.signalCode !== null;
  const answer = async () => hasEnded() || (await runTool(workspace, 'docker', ['version']));
  await retry('the private Docker engine', answer, timeoutMs);
  if (hasEnded())
    throw new Error(`The private Docker engine ended:\n${await readFile(logPath, 'utf8')}`);
  return `/proc/${engine.pid}/ns/net`;
}
