import type { Command } from './command.ts';

export type ClusterKind = 'kind' | 'upstream';

/**
 * What differs between the two kinds of cluster. Either one writes `kubeconfig` into its workspace.
 */
export interface Provider {
  /** The command that runs a client where it can reach the API server. */
  client(name: 'kubectl' | 'helm'): Command;
  loadImage(archivePath: string): Promise<void>;
  /** The last lines that Kubernetes' own programs logged. */
  systemLogs(): Promise<string>;
  /** Ends the processes that would keep the workspace from being removed. */
  halt(): void;
}
