import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Nodes } from './nodes.ts';
import { BUILD_TIMEOUT_MS } from './programs.ts';
import { runTool } from './wrappers.ts';

/** The image of the pod in crds/examples/claim.yaml. */
export const POD_IMAGE = 'busybox:1.37';

export async function buildAndPush(
  workspace: string,
  contextDirectory: string,
  image: string,
): Promise<string> {
  const options = { timeoutMs: BUILD_TIMEOUT_MS };
  await runTool(workspace, 'docker', ['build', `--tag=${image}`, contextDirectory], options);
  await runTool(workspace, 'docker', ['push', image], options);
  return image;
}

/** `kind load` asks for every platform of an image, and fails if the engine pulled only one. */
export async function loadPodImage(workspace: string, nodes: Nodes): Promise<void> {
  const path = join(workspace, 'pod-image.tar');
  await runTool(workspace, 'docker', ['save', `--output=${path}`, POD_IMAGE]);
  const archive = await readFile(path);
  const command = ['ctr', '--namespace=k8s.io', 'images', 'import', '-'];
  await Promise.all(nodes.all.map((name) => nodes.exec(name, command, archive)));
}

/** Makes the nodes pull the images named `registry/...` from `address`. */
export async function redirectPulls(
  nodes: Nodes,
  registry: string,
  address: string,
): Promise<void> {
  const directory = `/etc/containerd/certs.d/${registry}`;
  const command = ['sh', '-c', 'mkdir -p "$0" && cat >"$0/hosts.toml"', directory];
  const hosts = `[host."http://${address}"]\n`;
  await Promise.all(nodes.all.map((name) => nodes.exec(name, command, hosts)));
}
