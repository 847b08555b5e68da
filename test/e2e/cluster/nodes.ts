import { basename } from 'node:path';
import { runTool } from './wrappers.ts';

/** The Docker network that kind puts its nodes on. */
export const NETWORK = 'kind';

const WORKERS = ['worker', 'worker2', 'worker3'];

/**
 * A process that waits for a FUSE mount's answer may be beyond SIGKILL until the connection is
 * aborted, and its container could then not be removed. The list of connections is the whole
 * machine's, so this takes only those that are mounted in the node.
 */
const ABORT_MOUNTS = `
  mkdir -p /run/fuse-connections
  mount -t fusectl fusectl /run/fuse-connections
  for connection in $(grep ' - fuse.dirpath ' /proc/self/mountinfo | cut -d' ' -f3 | cut -d: -f2); do
    echo 1 >/run/fuse-connections/$connection/abort
  done`;

/**
 * Sends the signal `$0` to each process of a node but its systemd. The second pass reaches those
 * that started during the first, and some end before their turn.
 */
const SIGNAL_PROCESSES = `
  cd /proc
  for pass in 1 2; do
    for pid in [0-9]*; do
      case $pid in 1 | $$) ;; *) kill -s "$0" "$pid" 2>/dev/null || true ;; esac
    done
  done`;

export function clusterName(workspace: string): string {
  return `dirpath-${basename(workspace).toLowerCase()}`;
}

/** The containers that are a cluster's nodes. Each has the name of its Node object. */
export class Nodes {
  readonly controlPlane: string;
  readonly workers: string[];
  readonly all: string[];
  readonly #workspace: string;

  constructor(workspace: string) {
    this.#workspace = workspace;
    this.controlPlane = `${clusterName(workspace)}-control-plane`;
    this.workers = WORKERS.map((suffix) => `${clusterName(workspace)}-${suffix}`);
    this.all = [this.controlPlane, ...this.workers];
  }

  async exec(name: string, command: string[], input?: string | Uint8Array): Promise<string> {
    const args = ['exec', '--interactive', this.#own(name), ...command];
    return runTool(this.#workspace, 'docker', args, { input });
  }

  /**
   * `docker pause` takes seconds or fails, because the kernel cannot freeze a process that waits
   * for a FUSE mount whose server is already frozen. A signal has no such trouble.
   */
  async pause(name: string): Promise<void> {
    await this.exec(name, ['sh', '-c', SIGNAL_PROCESSES, 'STOP']);
  }

  async resume(name: string): Promise<void> {
    await this.exec(name, ['sh', '-c', SIGNAL_PROCESSES, 'CONT']);
  }

  /** Does nothing if the node is already gone. */
  async destroy(name: string): Promise<void> {
    const state = await this.#describe(name, 'State');
    if (state === '') return;
    if (state === 'running' || state === 'paused') {
      // The network goes first, or the kernel would tell peers that the connections have closed.
      if ((await this.#describe(name, 'Networks')) !== '')
        await this.#docker('network', 'disconnect', '--force', NETWORK, name);
      if (state === 'paused') await this.#docker('unpause', name);
      // A connection may end by itself in the meantime. If one is left, the removal says so.
      await this.exec(name, ['sh', '-c', ABORT_MOUNTS]).catch(() => {});
    }
    await this.#docker('rm', '--force', '--volumes', name);
  }

  /** A column of `docker ps`, or the empty string if there is no such container. */
  async #describe(name: string, column: 'Networks' | 'State'): Promise<string> {
    const filter = `--filter=name=^${this.#own(name)}$`;
    return (await this.#docker('ps', '--all', filter, `--format={{.${column}}}`)).trim();
  }

  /** The host's engine may run other people's containers too. */
  #own(name: string): string {
    if (this.all.includes(name)) return name;
    throw new Error(`The cluster has no node ${name}. Its nodes are ${this.all.join(', ')}.`);
  }

  #docker(...args: string[]): Promise<string> {
    return runTool(this.#workspace, 'docker', args);
  }
}
