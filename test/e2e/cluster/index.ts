import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { readFile, writeFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import type { RunOptions } from './command.ts';
import { describeCluster } from './diagnostics.ts';
import { chooseEngine } from './engine.ts';
import { useHostEngine } from './host-engine.ts';
import { buildAndPush } from './images.ts';
import { createKindCluster } from './kind.ts';
import { Nodes } from './nodes.ts';
import { startPrivateEngine } from './private/index.ts';
import { createWorkspace } from './workspace.ts';
import { binDirectory, runTool, toolPath } from './wrappers.ts';

export interface TestCluster {
  /** The directory that `connectCluster` takes. */
  readonly workspace: string;
  /**
   * Holds a `docker`, a `kubectl` and a `helm` that reach this cluster, for use on a shell's PATH.
   */
  readonly binDirectory: string;
  /** The `host:port` of a registry that `docker` pushes to and the nodes pull from. */
  readonly registry: string;
  /** The names of the three workers, including any that has been destroyed. */
  readonly workers: string[];
  /** Resolves with standard output, or rejects with standard error. So do `helm` and `onNode`. */
  kubectl(args: string[], options?: RunOptions): Promise<string>;
  helm(args: string[], options?: RunOptions): Promise<string>;
  /** For streams. The caller reads the output; `stop` ends the process if it still runs. */
  spawnKubectl(args: string[]): ChildProcessWithoutNullStreams;
  /** Runs `docker build` and `docker push`, and resolves with `REGISTRY/dirpath:TAG`. */
  buildImage(contextDirectory: string, tag: string): Promise<string>;
  onNode(name: string, command: string[]): Promise<string>;
  /** Stops the node's processes where they are. Its kernel still accepts connections and data. */
  pauseNode(name: string): Promise<void>;
  resumeNode(name: string): Promise<void>;
  /**
   * Cuts the node's network, and then kills it and removes its disks. Its peers are told nothing,
   * and its Node object stays.
   */
  destroyNode(name: string): Promise<void>;
  /** Workloads, events and logs, as text to print when a test fails. */
  diagnostics(): Promise<string>;
  /**
   * Ends the streams. In the process that started the cluster it also removes all that the cluster
   * made, and the same happens if that process dies without calling it.
   */
  stop(): Promise<void>;
}

/** Holds the registry's address. It is written last, so it also says that the cluster is ready. */
const REGISTRY_FILE = 'registry-address';
const DIAGNOSTIC_TIMEOUT_MS = 20_000;

/** Starts a new kind cluster of one control plane and three workers. */
export async function startCluster(): Promise<TestCluster> {
  const startEngine = (await chooseEngine()) === 'host' ? useHostEngine : startPrivateEngine;
  const { directory, remove } = await createWorkspace();
  try {
    const engine = await startEngine(directory);
    await createKindCluster(directory, engine);
    await writeFile(join(directory, REGISTRY_FILE), engine.registry);
    const cluster = await connectCluster(directory);
    return { ...cluster, stop: () => cluster.stop().then(remove) };
  } catch (error) {
    await remove().catch(console.error);
    throw error;
  }
}

/** Reaches a cluster that another process has started, and will remove. */
export async function connectCluster(workspaceDirectory: string): Promise<TestCluster> {
  const workspace = resolve(workspaceDirectory);
  const registry = await readFile(join(workspace, REGISTRY_FILE), 'utf8').catch((cause) => {
    throw new Error(`No test cluster is running in ${workspace}.`, { cause });
  });
  const nodes = new Nodes(workspace);
  const streams = new Set<ChildProcessWithoutNullStreams>();
  return {
    workspace,
    binDirectory: binDirectory(workspace),
    registry,
    workers: [...nodes.workers],
    kubectl: (args, options) => runTool(workspace, 'kubectl', args, options),
    helm: (args, options) => runTool(workspace, 'helm', args, options),
    spawnKubectl(args) {
      const child = spawn(toolPath(workspace, 'kubectl'), args);
      streams.add(child);
      return child.once('exit', () => streams.delete(child));
    },
    buildImage: (contextDirectory, tag) =>
      buildAndPush(workspace, contextDirectory, `${registry}/dirpath:${tag}`),
    onNode: (name, command) => nodes.exec(name, command),
    pauseNode: (name) => nodes.pause(name),
    resumeNode: (name) => nodes.resume(name),
    destroyNode: (name) => nodes.destroy(name),
    diagnostics: () =>
      describeCluster(
        (args) => runTool(workspace, 'kubectl', args, { timeoutMs: DIAGNOSTIC_TIMEOUT_MS }),
        nodes,
      ),
    async stop() {
      for (const child of streams) child.kill('SIGKILL');
    },
  };
}
