import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { join, resolve } from 'node:path';
import { type RunOptions, run } from './command.ts';
import { describeCluster } from './diagnostics.ts';
import { dockerAnswers, startKind } from './kind.ts';
import type { ClusterKind, Provider } from './provider.ts';
import { startUpstream } from './upstream/start.ts';
import { createWorkspace, type Workspace } from './workspace.ts';
import { writeWrappers } from './wrappers.ts';

export interface TestCluster {
  readonly kind: ClusterKind;
  /**
   * Holds a `kubectl` and a `helm` that reach this cluster and no other, for use on a shell's PATH.
   */
  readonly binDirectory: string;
  /** Resolves with standard output, or rejects with standard error. So does `helm`. */
  kubectl(args: string[], options?: RunOptions): Promise<string>;
  helm(args: string[], options?: RunOptions): Promise<string>;
  /** For streams. The caller reads the output; `stop` ends the process if it still runs. */
  spawnKubectl(args: string[]): ChildProcessWithoutNullStreams;
  loadImage(archivePath: string): Promise<void>;
  /** Workloads, events and logs, as text to print when a test fails. */
  diagnostics(): Promise<string>;
  /**
   * Removes all that the cluster made. The same happens if this process dies without calling it.
   */
  stop(): Promise<void>;
}

const DIAGNOSTIC_TIMEOUT_MS = 20_000;

/**
 * Starts a new single-node cluster: kind where a Docker engine answers, else one made of upstream
 * programs.
 */
export async function startCluster(): Promise<TestCluster> {
  const kind = await chooseKind();
  const workspace = await createWorkspace();
  let provider: Provider | undefined;
  try {
    provider = await (kind === 'kind' ? startKind : startUpstream)(workspace.directory);
    return connect(kind, provider, workspace, await writeWrappers(workspace.directory, provider));
  } catch (error) {
    provider?.halt();
    await workspace.remove().catch(console.error);
    throw error;
  }
}

async function chooseKind(): Promise<ClusterKind> {
  const chosen = process.env.DIRPATH_E2E_CLUSTER || ((await dockerAnswers()) ? 'kind' : 'upstream');
  if (chosen === 'kind' || chosen === 'upstream') return chosen;
  throw new Error(`DIRPATH_E2E_CLUSTER must be kind or upstream, not ${chosen}.`);
}

function connect(
  kind: ClusterKind,
  provider: Provider,
  workspace: Workspace,
  binDirectory: string,
): TestCluster {
  const kubectl = join(binDirectory, 'kubectl');
  const streams = new Set<ChildProcessWithoutNullStreams>();
  return {
    kind,
    binDirectory,
    kubectl: (args, options) => run([kubectl, ...args], options),
    helm: (args, options) => run([join(binDirectory, 'helm'), ...args], options),
    spawnKubectl(args) {
      const child = spawn(kubectl, args);
      streams.add(child);
      return child.once('exit', () => streams.delete(child));
    },
    loadImage: (archivePath) => provider.loadImage(resolve(archivePath)),
    diagnostics: () =>
      describeCluster(
        (args) => run([kubectl, ...args], { timeoutMs: DIAGNOSTIC_TIMEOUT_MS }),
        provider.systemLogs,
      ),
    async stop() {
      for (const child of streams) child.kill('SIGKILL');
      provider.halt();
      await workspace.remove();
    },
  };
}
