import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, rm, rmdir } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { Limiter } from '../../core/concurrency.ts';
import type { Logger } from '../../core/environment.ts';
import { DirPathError, messageOf } from '../../core/errors.ts';
import { ignoreMissing } from '../files/remove-tree.ts';
import { KilledProcesses } from './killed-processes.ts';
import type { Published } from './metrics.ts';
import { handOverKey, removeKey } from './mount-key.ts';
import { drainLog, type Launcher, socketOf, startMount } from './mount-process.ts';
import { abort, bind, isDead, mountPoints, mountsAt, unmountAll, usageAt } from './mount-table.ts';
import type { Usage } from './protocol.ts';
import type { Publication } from './requests.ts';
import { removeSubPaths } from './sub-paths.ts';
import { prepareRoot } from './volume-root.ts';

const MAX_STARTING = 8;
const MAX_WAITING = 256;
/** A mount whose process has died stays below its replacement. This bounds the stack. */
const MAX_STACKED = 100;

const logOf = (staging: string): string => `${staging}.log`;

/**
 * One mount for each pod and volume. The kernel's mount table is the only state, so a new plugin
 * just carries on.
 */
export class Mounts {
  readonly #directory: string;
  readonly #launcher: Launcher;
  readonly #logger: Logger;
  readonly #starts = new Limiter(MAX_STARTING, MAX_WAITING);
  readonly #busy = new Set<string>();
  readonly #killed = new KilledProcesses();

  constructor(directory: string, launcher: Launcher, logger: Logger) {
    this.#directory = directory;
    this.#launcher = launcher;
    this.#logger = logger;
  }

  /**
   * The kubelet repeats this while the pod lives, which is when a mount gets a new key, or is
   * replaced if dead.
   */
  publish(target: string, publicationOf: () => Publication): Promise<void> {
    return this.#exclusively(target, async (staging, logFile) => {
      await this.#relayLog(target, logFile);
      const stacked = await mountsAt(target);
      // The key is renewed before the mount is probed, since a mount whose key is refused cannot
      // answer.
      if (stacked > 0) await this.#renewKey(target, staging, publicationOf);
      await this.#abortIfKilled(target, staging);
      if (stacked > 0 && !(await isDead(target))) return;
      if (stacked >= MAX_STACKED)
        throw new DirPathError('EIO', `the mount has died ${stacked} times; delete the pod`);
      if (stacked > 0) this.#logger.warn({ target }, 'the process of a mount has died');
      const publication = publicationOf();
      await prepareRoot(publication);
      await unmountAll(staging);
      await mkdir(staging, { recursive: true, mode: 0o700 });
      if (stacked === 0) await mkdir(target, { recursive: true, mode: 0o750 });
      try {
        const pid = await this.#starts.run(() =>
          startMount(this.#launcher, publication, staging, logFile),
        );
        // The pod gets it only once it has answered.
        await usageAt(staging);
        await removeSubPaths(target);
        // A dead mount stays below. Were it removed first, a container that started meanwhile would
        // write to the node.
        await bind(staging, target);
        this.#logger.info({ target, mountPid: pid, readOnly: publication.readOnly }, 'mounted');
      } catch (error) {
        await removeKey(staging);
        throw error;
      } finally {
        await this.#remove(staging);
      }
    });
  }

  unpublish(target: string): Promise<void> {
    return this.#exclusively(target, async (staging, logFile) => {
      await this.#abortIfKilled(target, staging);
      await this.#remove(staging);
      await this.#relayLog(target, logFile);
      await Promise.all([logFile, socketOf(staging)].map((file) => rm(file, { force: true })));
      await this.#remove(target);
      await removeKey(staging);
      this.#logger.info({ target }, 'unmounted');
    });
  }

  /**
   * A pod cannot end while it waits for a killed mount, and the kubelet neither publishes nor
   * unpublishes for a pod that is ending. So this is called on a timer. It never fails.
   */
  async abortKilled(): Promise<void> {
    const warn = (error: unknown): void =>
      this.#logger.warn({ reason: messageOf(error) }, 'could not check for a killed mount');
    for (const target of new Set((await mountPoints().catch(warn)) ?? [])) {
      const logFile = logOf(this.#stagingOf(target));
      // Asked before the target is taken, so that no call for a healthy mount is ever refused.
      const isKilled = existsSync(logFile) && (await this.#killed.has(logFile).catch(warn));
      if (isKilled && !this.#busy.has(target))
        await this.#exclusively(target, (staging) => this.#abortIfKilled(target, staging)).catch(
          warn,
        );
    }
  }

  async usage(target: string): Promise<Usage[]> {
    if ((await mountsAt(target)) === 0)
      throw new DirPathError('ENOENT', `no volume is mounted at ${target}`);
    return usageAt(target);
  }

  async published(below: string): Promise<Published[]> {
    // A `subPath` is one more mount point of the same process, and has no socket.
    const targets = new Set((await mountPoints()).filter((point) => point.startsWith(below)));
    // The kubelet's paths are `pods/UID/volumes/kubernetes.io~csi/VOLUME/mount`.
    return [...targets]
      .map((target) => ({
        podUid: target.slice(below.length).split('/')[0] as string,
        volume: basename(dirname(target)),
        socket: socketOf(this.#stagingOf(target)),
      }))
      .filter(({ socket }) => existsSync(socket));
  }

  #stagingOf(target: string): string {
    return join(this.#directory, createHash('sha256').update(target).digest('hex').slice(0, 32));
  }

  async #abortIfKilled(target: string, staging: string): Promise<void> {
    if ((await mountsAt(target)) === 0 || !(await this.#killed.has(logOf(staging)))) return;
    await unmountAll(staging);
    await mkdir(staging, { recursive: true, mode: 0o700 });
    try {
      await abort(target, staging);
    } finally {
      await this.#remove(staging);
    }
    this.#logger.warn({ target }, 'aborted a mount whose process was killed and could not end');
  }

  /** Never recursive: it must not be able to delete a volume's files. */
  async #remove(mountPoint: string): Promise<void> {
    await unmountAll(mountPoint);
    await rmdir(mountPoint).catch(ignoreMissing);
  }

  /** Never fails: a pod must not lose a mount that works over a Secret that does not. */
  async #renewKey(
    target: string,
    staging: string,
    publicationOf: () => Publication,
  ): Promise<void> {
    try {
      await handOverKey(staging, publicationOf().connection);
    } catch (error) {
      this.#logger.warn({ target, reason: messageOf(error) }, 'a mount keeps the key that it has');
    }
  }

  async #relayLog(target: string, logFile: string): Promise<void> {
    const said = await drainLog(logFile);
    if (said) this.#logger.info({ target, said }, 'from a mount');
  }

  async #exclusively(
    target: string,
    work: (staging: string, logFile: string) => Promise<void>,
  ): Promise<void> {
    if (this.#busy.has(target))
      throw new DirPathError('EBUSY', `another call for ${target} is under way`);
    this.#busy.add(target);
    const staging = this.#stagingOf(target);
    try {
      await work(staging, logOf(staging));
    } finally {
      this.#busy.delete(target);
    }
  }
}
