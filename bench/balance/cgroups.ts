import { existsSync, mkdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf } from '../../core/errors.ts';

const ROOT = '/sys/fs/cgroup';
const PERIOD_US = 40_000;

/**
 * One group for the whole benchmark, which outweighs the machine's other work, and one inside it
 * for each MDS.
 */
export class Cgroups {
  readonly #unified = existsSync(join(ROOT, 'cgroup.controllers'));
  readonly #mount = this.#unified ? ROOT : join(ROOT, 'cpu');
  readonly #top = join(this.#mount, `dirpath-bench-${process.pid}`);
  readonly #home: string;
  readonly #groups = new Set<string>();

  /** Moves this process into a new cgroup, so that the servers that it starts are in there too. */
  constructor() {
    const own = this.#unified ? /^0::(.*)$/m : /^\d+:(?:\w+,)*cpu(?:,\w+)*:(.*)$/m;
    this.#home = join(this.#mount, own.exec(readFileSync('/proc/self/cgroup', 'utf8'))?.[1] ?? '/');
    try {
      if (this.#unified) writeFileSync(join(ROOT, 'cgroup.subtree_control'), '+cpu');
      mkdirSync(this.#top);
    } catch (error) {
      throw new Error(`cannot make a cgroup (${messageOf(error)}); run this as root on Linux`);
    }
    if (this.#unified) writeFileSync(join(this.#top, 'cgroup.subtree_control'), '+cpu');
    writeFileSync(
      join(this.#top, this.#unified ? 'cpu.weight' : 'cpu.shares'),
      this.#unified ? '5000' : '131072',
    );
    this.#enter('unlimited', process.pid);
  }

  limit(name: string, pid: number, cores: number): void {
    const group = this.#enter(name, pid);
    const quotaUs = Math.round(cores * PERIOD_US);
    if (this.#unified) {
      writeFileSync(join(group, 'cpu.max'), `${quotaUs} ${PERIOD_US}`);
    } else {
      writeFileSync(join(group, 'cpu.cfs_period_us'), String(PERIOD_US));
      writeFileSync(join(group, 'cpu.cfs_quota_us'), String(quotaUs));
    }
  }

  release(pid: number): void {
    this.#enter('unlimited', pid);
  }

  remove(): void {
    for (const group of this.#groups) {
      for (const pid of readFileSync(join(group, 'cgroup.procs'), 'utf8')
        .split('\n')
        .filter(Boolean))
        writeFileSync(join(this.#home, 'cgroup.procs'), pid);
      rmdirSync(group);
    }
    rmdirSync(this.#top);
  }

  #enter(name: string, pid: number): string {
    const group = join(this.#top, name);
    mkdirSync(group, { recursive: true });
    this.#groups.add(group);
    writeFileSync(join(group, 'cgroup.procs'), String(pid));
    return group;
  }
}
