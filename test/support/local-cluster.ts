import { execFile } from 'node:child_process';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Status } from '../../client/admin/status.ts';
import { type ConnectOptions, connect, type DirPathClient } from '../../client/index.ts';

export const CLI = fileURLToPath(new URL('../../cli/main.ts', import.meta.url));

export interface Outcome {
  code: number;
  stdout: string;
  stderr: string;
}

/** A cluster of real processes on loopback, driven through the real command. */
export class LocalCluster {
  /** Holds the cluster's directory, and is free for a test's own files. */
  readonly scratch: string;
  readonly directory: string;
  readonly #clients: DirPathClient[] = [];

  private constructor(scratch: string) {
    this.scratch = scratch;
    this.directory = join(scratch, 'cluster');
  }

  /** Nothing runs yet. */
  static async create(): Promise<LocalCluster> {
    return new LocalCluster(await mkdtemp(join(tmpdir(), 'dirpath-test-')));
  }

  /** Takes flags for `dirpath up`, or the text of a manifest. */
  static async start(spec: string[] | string = []): Promise<LocalCluster> {
    const cluster = await LocalCluster.create();
    try {
      await cluster.run(
        'up',
        '--detach',
        ...(typeof spec === 'string' ? ['-f', await cluster.manifest(spec)] : spec),
      );
    } catch (error) {
      await cluster.remove();
      throw error;
    }
    return cluster;
  }

  get connectionFile(): string {
    return join(this.directory, 'connection.json');
  }

  async manifest(text: string | Buffer): Promise<string> {
    const file = join(this.scratch, 'manifest.yaml');
    await writeFile(file, text);
    return file;
  }

  /** Runs the command, whatever its exit code. */
  attempt(...args: string[]): Promise<Outcome> {
    const env = { ...process.env, DIRPATH_DIR: this.directory, DIRPATH_CONNECT: '' };
    return new Promise((resolve) => {
      execFile(
        process.execPath,
        [CLI, ...args],
        { env, maxBuffer: 2 ** 28 },
        (error, stdout, stderr) => {
          resolve({ code: error ? Number(error.code ?? -1) : 0, stdout, stderr });
        },
      );
    });
  }

  async run(...args: string[]): Promise<string> {
    const { code, stdout, stderr } = await this.attempt(...args);
    if (code !== 0)
      throw new Error(`dirpath ${args.join(' ')} exited with ${code}: ${stderr}${stdout}`);
    return stdout;
  }

  async status(): Promise<Status> {
    return JSON.parse(await this.run('status', '--json'));
  }

  async operatorPid(): Promise<number> {
    return JSON.parse(await readFile(join(this.directory, 'operator.json'), 'utf8')).pid;
  }

  /** Closed by `remove`. */
  async connect(options?: ConnectOptions): Promise<DirPathClient> {
    const client = await connect(this.connectionFile, options);
    this.#clients.push(client);
    return client;
  }

  async remove(): Promise<void> {
    await Promise.all(this.#clients.map((client) => client.close()));
    await this.attempt('down');
    await rm(this.scratch, { recursive: true, force: true });
  }
}
