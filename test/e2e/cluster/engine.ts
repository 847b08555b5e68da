import { join } from 'node:path';
import { run } from './command.ts';

/** A running Docker engine, with all that differs between the host's and a private one. */
export interface Engine {
  /** The `host:port` of a local registry, as images' names have it. */
  registry: string;
  /** The default is kind's own. */
  nodeImage?: string;
  /** Fields of kind's configuration. */
  networking?: object;
  kubeadmConfigPatches?: object[];
  /** Once the nodes exist, resolves with the `host:port` at which they reach the registry. */
  connectRegistry(): Promise<string>;
  /** Objects that the class `standard` needs, beyond those that the node image installs. */
  volumes(workers: string[]): object[];
}

export async function chooseEngine(): Promise<'host' | 'private'> {
  const chosen = await run([join(import.meta.dirname, 'choose-engine.sh')]);
  return chosen.trim() === 'host' ? 'host' : 'private';
}
