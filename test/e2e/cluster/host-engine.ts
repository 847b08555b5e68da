import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { type AddressInfo, createServer } from 'node:net';
import { join } from 'node:path';
import { run } from './command.ts';
import type { Engine } from './engine.ts';
import { POD_IMAGE } from './images.ts';
import { clusterName, NETWORK, Nodes } from './nodes.ts';
import { runTool, writeWrapper } from './wrappers.ts';

const REGISTRY_IMAGE = 'registry:3';
const REGISTRY_PORT = 5000;

/** Records that the workspace uses the host's engine, and holds the address of its registry. */
const MARKER = 'host-engine';

/** Uses the engine that the caller's `docker` reaches, which must be able to pull images. */
export async function useHostEngine(workspace: string): Promise<Engine> {
  const program = (await run(['sh', '-c', 'command -v docker'])).trim();
  await writeWrapper(workspace, 'docker', { program, inherit: true });
  // A port that Docker chose could change when the container joins kind's network.
  const port = await freePort();
  const registry = `localhost:${port}`;
  await writeFile(join(workspace, MARKER), registry);

  const docker = (...args: string[]) => runTool(workspace, 'docker', args);
  const container = registryContainer(workspace);
  if ((await docker('images', '--quiet', POD_IMAGE)) === '') await docker('pull', POD_IMAGE);
  const publish = `--publish=127.0.0.1:${port}:${REGISTRY_PORT}`;
  await docker('run', '--detach', `--name=${container}`, publish, REGISTRY_IMAGE);
  return {
    registry,
    async connectRegistry() {
      await docker('network', 'connect', NETWORK, container);
      return `${container}:${REGISTRY_PORT}`;
    },
    // kind's node image has a provisioner of local volumes.
    volumes: () => [],
  };
}

/** Leaves what other clusters share: pulled images, the build cache and kind's network. */
export async function removeFromHostEngine(workspace: string): Promise<void> {
  if (!existsSync(join(workspace, MARKER))) return;
  const docker = (...args: string[]) => runTool(workspace, 'docker', args);
  const nodes = new Nodes(workspace);
  await Promise.all(nodes.all.map((name) => nodes.destroy(name)));
  await docker('rm', '--force', '--volumes', registryContainer(workspace));

  const registry = await readFile(join(workspace, MARKER), 'utf8');
  const images = await docker('images', '--format={{.Repository}}:{{.Tag}}');
  const pushed = images.split('\n').filter((image) => image.startsWith(`${registry}/`));
  if (pushed.length > 0) await docker('rmi', '--no-prune', ...pushed);
}

function registryContainer(workspace: string): string {
  return `${clusterName(workspace)}-registry`;
}

async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}
