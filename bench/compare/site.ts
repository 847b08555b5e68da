import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp, open, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';

const PATIENCE_MS = 120_000;

export async function run(...[program, ...args]: string[]): Promise<string> {
  return (await promisify(execFile)(program as string, args, { maxBuffer: 2 ** 26 })).stdout;
}

export async function until(what: string, holds: () => Promise<unknown>): Promise<void> {
  for (
    const deadline = performance.now() + PATIENCE_MS;
    !(await holds().catch(() => false));
    await delay(250)
  )
    if (performance.now() > deadline) throw new Error(`gave up waiting until ${what}`);
}

/** In MiB. `proportional` counts a page that several processes share once. */
export async function memoryOf(
  pids: number[],
): Promise<{ resident: number; proportional: number; anonymous: number }> {
  const texts = await Promise.all(pids.map((pid) => readFile(`/proc/${pid}/smaps_rollup`, 'utf8')));
  const total = (field: string): number =>
    Math.round(
      texts.reduce(
        (sum, text) => sum + Number(new RegExp(`^${field}: +(\\d+)`, 'm').exec(text)?.[1]),
        0,
      ) / 1024,
    );
  return { resident: total('Rss'), proportional: total('Pss'), anonymous: total('Anonymous') };
}

/**
 * A scratch directory with two mount points, and all that one file system under test has started in
 * it.
 */
export class Site {
  readonly directory: string;
  readonly mounts: [string, string];
  /** The processes whose memory counts. */
  readonly servers: number[] = [];
  /** Run last, after the mounts and processes have gone. */
  readonly cleanUps: (() => Promise<unknown>)[] = [];
  readonly #children: ChildProcess[] = [];

  static async create(): Promise<Site> {
    const site = new Site(await mkdtemp(join(tmpdir(), 'dirpath-compare-')));
    for (const mount of site.mounts) await mkdir(mount);
    return site;
  }

  private constructor(directory: string) {
    this.directory = directory;
    this.mounts = [join(directory, 'first'), join(directory, 'second')];
  }

  async folder(name: string): Promise<string> {
    await mkdir(join(this.directory, name), { recursive: true });
    return join(this.directory, name);
  }

  /** With `ready`, it waits for that text in the output. */
  async start(name: string, [program, ...args]: string[], ready?: string): Promise<number> {
    const logFile = join(this.directory, `${name}.log`);
    const log = await open(logFile, 'w');
    const child = spawn(program as string, args, { stdio: ['ignore', log.fd, log.fd] });
    await once(child, 'spawn').finally(() => log.close());
    this.#children.push(child);
    if (ready)
      await until(`${name} is ready`, async () =>
        (await readFile(logFile, 'utf8')).includes(ready),
      );
    return child.pid as number;
  }

  async mount(commandFor: (point: string) => string[]): Promise<void> {
    for (const [number, point] of this.mounts.entries()) {
      await this.start(`mount${number}`, commandFor(point));
      await until(`${point} is mounted`, () => run('mountpoint', '-q', point).then(() => true));
    }
  }

  async remove(): Promise<void> {
    for (const point of this.mounts) await run('umount', '-l', point).catch(() => {});
    const living = this.#children.filter(
      ({ exitCode, signalCode }) => exitCode === null && signalCode === null,
    );
    await Promise.all(living.map((child) => child.kill('SIGKILL') && once(child, 'exit')));
    for (const cleanUp of this.cleanUps) await cleanUp();
    await rm(this.directory, { recursive: true, force: true });
  }
}
