import { type ChildProcess, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { accessSync, constants, readFileSync } from 'node:fs';
import { chmod, mkdir, mkdtemp, readFile, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { afterAll, beforeAll, beforeEach, onTestFinished, type TestContext } from 'vitest';
import { type Consistency, DEFAULT_CONSISTENCY } from '../../core/cluster/table.ts';
import {
  type ClientClaims,
  clientKey,
  formatKey,
  parseClusterKey,
} from '../../core/security/keys.ts';
import { FEW_SLOTS, Rig, type Shape, until } from '../failure/rig.ts';
import { CLI } from '../support/local-cluster.ts';
import { findProgram, Python } from './programs.ts';

const CAP_SYS_ADMIN = 1n << 21n;

/** Why nothing can be mounted here, if that is so. */
export function findObstacle(): string | undefined {
  try {
    accessSync('/dev/fuse', constants.R_OK | constants.W_OK);
  } catch {
    return 'this needs /dev/fuse';
  }
  const capabilities = /^CapEff:\s*(\w+)$/m.exec(readFileSync('/proc/self/status', 'utf8'))?.[1];
  if (process.getuid?.() !== 0 || !(BigInt(`0x${capabilities}`) & CAP_SYS_ADMIN))
    return 'this needs root, with the right to mount';
  return findProgram('python3') ? undefined : 'this needs python3; run test/mount/install.sh';
}

export function needs({ skip }: TestContext, ...programs: string[]): void {
  for (const name of programs)
    skip(!findProgram(name), `this needs ${name}; run test/mount/install.sh`);
}

export const isMounted = (directory: string): boolean =>
  readFileSync('/proc/self/mounts', 'utf8').includes(` ${directory.replaceAll(' ', '\\040')} `);

export interface MountSettings {
  flags?: string[];
  connection?: string;
  env?: NodeJS.ProcessEnv;
  /** The script of another `dirpath` command than this checkout's. */
  command?: string;
}

/** A `dirpath mount` in the foreground. */
export class Mounted {
  readonly directory: string;
  readonly process: ChildProcess;
  readonly exitCode: Promise<number | null>;
  log = '';

  constructor(
    directory: string,
    connection: string,
    { flags = ['--allow-other'], env, command = CLI }: MountSettings,
  ) {
    this.directory = directory;
    this.process = spawn(
      process.execPath,
      [command, '--connect', connection, 'mount', directory, ...flags],
      {
        env: { ...process.env, ...env },
      },
    );
    this.process.stderr?.on('data', (text) => (this.log += text));
    this.exitCode = once(this.process, 'close').then(([code]) => code);
  }

  path(...names: string[]): string {
    return join(this.directory, ...names);
  }

  stop(): Promise<number | null> {
    this.process.kill('SIGTERM');
    return this.exitCode;
  }
}

/**
 * A cluster and its mounts, for the tests of one file. They are skipped where nothing can be
 * mounted.
 */
export class Stage {
  rig!: Rig;
  /** Two mounts that all the tests share. */
  a!: Mounted;
  b!: Mounted;
  readonly #points: string[] = [];
  readonly #mounts: Mounted[] = [];
  #level: Consistency = DEFAULT_CONSISTENCY;

  constructor(shape: Shape = { mds: 1, osd: 1, cluster: { copies: 1 } }) {
    const obstacle = findObstacle();
    beforeEach(({ skip }) => skip(obstacle !== undefined, obstacle));
    if (obstacle) return;
    beforeAll(async () => {
      this.rig = await Rig.start({ ...shape, cluster: { ...FEW_SLOTS, ...shape.cluster } });
      await chmod(this.rig.local.scratch, 0o755);
      [this.a, this.b] = await Promise.all([this.mount(), this.mount()]);
    }, 300_000);
    afterAll(async () => {
      // By force, which also frees any process that waits on the mount.
      for (const point of this.#points)
        if (isMounted(point)) spawnSync('umount', ['-c', '-f', '-l', point]);
      for (const { process } of this.#mounts) process.kill('SIGKILL');
      await Promise.all(this.#mounts.map(({ exitCode }) => exitCode));
      await this.rig?.remove();
    });
  }

  /** Whatever is left mounted on it is removed at the end. */
  async mountPoint(name = 'mount'): Promise<string> {
    const point = await mkdtemp(join(this.rig.local.scratch, name));
    this.#points.push(point);
    return point;
  }

  async mount(settings: MountSettings = {}, point?: string): Promise<Mounted> {
    const connection = settings.connection ?? this.rig.local.connectionFile;
    const mounted = new Mounted(point ?? (await this.mountPoint()), connection, settings);
    this.#mounts.push(mounted);
    await until('it is mounted', () => {
      if (mounted.process.exitCode !== null) throw new Error(`the mount ended: ${mounted.log}`);
      return isMounted(mounted.directory);
    });
    return mounted;
  }

  /** A new directory: its path on each of the two mounts, and in the cluster. */
  async directory(): Promise<{ a: string; b: string; path: string }> {
    const a = await mkdtemp(this.a.path('test'));
    await chmod(a, 0o777);
    return { a, b: this.b.path(basename(a)), path: `/${basename(a)}` };
  }

  /** On the local disk. */
  async scratch(): Promise<string> {
    const directory = join(await mkdtemp(join(this.rig.local.scratch, 'local')), 'files');
    await mkdir(directory);
    return directory;
  }

  async connectionWith(limits: Partial<ClientClaims>): Promise<string> {
    const { local } = this.rig;
    const clusterKey = parseClusterKey(
      await readFile(join(local.directory, 'cluster.key'), 'utf8'),
    );
    const connection = JSON.parse(await readFile(local.connectionFile, 'utf8'));
    const file = join(await this.scratch(), 'connection.json');
    await writeFile(
      file,
      JSON.stringify({ ...connection, key: formatKey(clientKey(clusterKey, 'test', limits)) }),
    );
    return file;
  }

  /** Resolves once the two shared mounts keep to it. */
  async setLevel(consistency: Consistency): Promise<void> {
    if (this.#level === consistency) return;
    await this.rig.apply({ cluster: { consistency } });
    for (const mount of [this.a, this.b])
      await until('the mount has noticed', () =>
        mount.log.endsWith(`level is now ${consistency}\n`),
      );
    await this.rig.healed();
    this.#level = consistency;
  }

  /** With the operator paused too, so that nothing fails over. */
  async whilePaused<T>(role: 'mds' | 'osd', work: () => Promise<T>): Promise<T> {
    const pids = (await this.rig.members(role)).map(({ pid }) => pid as number);
    return this.rig.withoutOperator(() => this.rig.paused(pids, work));
  }
}

/** It ends with the test. */
export function python(directory: string): Python {
  const program = new Python(directory);
  onTestFinished(() => program.kill());
  return program;
}

/** Until the process sleeps in the kernel for an answer from a mount. */
export function waitsOnMount({ pid }: Python): Promise<void> {
  return until('it waits on the mount', async () =>
    /request_wait_answer|fuse_/.test(await readFile(`/proc/${pid}/wchan`, 'utf8')),
  );
}
