import { basename, dirname } from 'node:path/posix';
import { Answer } from '../../client/cluster/cache.ts';
import type { Cluster } from '../../client/cluster/cluster.ts';
import { truncate, writeRange } from '../../client/files/contents.ts';
import { Delegations, type DirectoryRef, type Loss } from '../../client/journal/delegations.ts';
import { textOf } from '../../client/journal/local-directory.ts';
import * as names from '../../client/journal/name-changes.ts';
import * as nodes from '../../client/journal/node-changes.ts';
import { DirPathClient } from '../../client/library/client.ts';
import { DirPathError, hasCode } from '../../core/errors.ts';
import { READ, SUPERUSER, WRITE } from '../../core/filesystem/permissions.ts';
import { ROOT_DIRECTORY } from '../../core/filesystem/placement.ts';
import type { Directory } from '../../core/protocol/index-operations.ts';
import { resolve } from '../../core/protocol/index-operations.ts';
import * as mds from '../../core/protocol/mds-operations.ts';
import type { Granted } from '../../core/protocol/values.ts';
import { exchange } from './linux-calls.ts';
import type { Step } from './tree-program.ts';

const NO_DATA = Buffer.alloc(0);
const ACCESS = (READ | WRITE) as 6;

const keyOf = (from: number, steps: Buffer[]): string => `directory ${from}/${steps}`;

/** Uses a journal as a mount does, without a kernel. What that declines goes to the servers. */
export class Delegate {
  readonly delegations: Delegations;
  /** The files whose changes were reported lost. */
  readonly lost = new Set<number>();
  onLoss: ((loss: Loss) => void) | undefined;
  readonly #cluster: Cluster;
  readonly #client: DirPathClient;
  /** Stands in for the link counts that a mount has shown to its kernel. */
  readonly #linked = new Set<number>();

  constructor(cluster: Cluster, { enabled = true } = {}) {
    this.#cluster = cluster;
    this.#client = new DirPathClient(cluster, { uid: 0, gid: 0 }, 'eager');
    this.delegations = new Delegations(cluster, {
      enabled,
      isInUse: () => false,
      onLoss: (loss) => {
        for (const file of loss.files) this.lost.add(file);
        this.onLoss?.(loss);
      },
    });
  }

  /** Exclusively. Returns the file's id. */
  async create(directory: string, name: string, content = ''): Promise<number> {
    const file = await this.#create(await this.#nameAt(`${directory}/${name}`), 0o644);
    if (content) await this.#append(file, Buffer.from(content));
    return file.id;
  }

  unlink(directory: string, name: string): Promise<void> {
    return this.perform(directory, { kind: 'unlink', path: `/${name}` });
  }

  async find(path: string): Promise<Granted> {
    return this.#find(await this.#nameAt(path));
  }

  async setMode(file: Granted, mode: number): Promise<void> {
    if (!(await nodes.setFileAttributes(this.delegations, file.id, { mode })))
      await this.#cluster.call(mds.setAttributes, { file, mode });
  }

  /** It does not look at the file's old name. */
  async linkOnServers(file: Granted, path: string): Promise<void> {
    const { parent, name } = await this.#nameAt(path);
    this.#linked.add(file.id);
    await this.#cluster.restarting(async (attempt) => {
      const directory = this.#cluster.locate(await this.#resolve(parent.id, [], attempt > 0), name);
      await this.#cluster.call(mds.link, { directory, name, file });
    });
  }

  async perform(root: string, step: Step): Promise<void> {
    const { delegations } = this;
    const client = this.#client;
    const path = root + step.path;
    const at = await this.#nameAt(path);
    const found = ['mkdir', 'create', 'symlink'].includes(step.kind)
      ? undefined
      : await this.#find(at);
    const hasOneName = (file: number): boolean => !this.#linked.has(file);
    switch (step.kind) {
      case 'create':
        await this.#create(at, step.mode);
        return;
      case 'mkdir':
        if (await names.makeDirectory(delegations, at, step.mode, SUPERUSER)) return;
        return client.mkdir(path, step);
      case 'symlink': {
        const made = { type: 'symlink', mode: 0o777, device: 0, data: step.data } as const;
        if (await names.makeFile(delegations, at, made, SUPERUSER)) return;
        return client.symlink(step.data, path);
      }
      case 'append':
        return this.#append(found, step.data);
      case 'truncate':
        if (await nodes.truncate(delegations, found.id, step.size)) return;
        return truncate(this.#cluster, await this.#open(found), step.size);
      case 'chmod': {
        const { mode } = step;
        if (!found.grant) {
          if (await nodes.setDirectoryOwnership(delegations, found.id, { mode })) return;
          await delegations.flush();
          return client.chmod(path, mode);
        }
        return this.setMode(found, mode);
      }
      case 'link':
        this.#linked.add(found.id);
        if (await names.link(delegations, await this.#nameAt(root + step.to), found.id)) return;
        await delegations.flush();
        return client.link(path, root + step.to);
      case 'rename': {
        const to = await this.#nameAt(root + step.to);
        if (await names.rename(delegations, at, to, { replace: true, hasOneName })) return;
        return client.rename(path, root + step.to);
      }
      case 'exchange':
        if (await names.exchange(delegations, at, await this.#nameAt(root + step.to), hasOneName))
          return;
        await exchange(this.#cluster, path, root + step.to);
        return;
      default: {
        const isDirectory = step.kind === 'rmdir';
        if (await names.remove(delegations, at, { isDirectory, hasOneName })) return;
        return isDirectory ? client.rmdir(path) : client.unlink(path);
      }
    }
  }

  async #create(at: names.Name, mode: number): Promise<Granted> {
    const made = { type: 'file', mode, device: 0, data: NO_DATA } as const;
    const local = await names.makeFile(this.delegations, at, made, SUPERUSER);
    if (local) return local;
    return this.#cluster.restarting(async (attempt) => {
      const parent = await this.#resolve(at.parent.id, [], attempt > 0);
      const directory = this.#cluster.locate(parent, at.name);
      const args = {
        directory,
        name: at.name,
        mode,
        access: ACCESS,
        exclusive: true,
        data: NO_DATA,
      };
      return (await this.#cluster.call(mds.create, args)).found;
    });
  }

  async #append(file: Granted, data: Buffer): Promise<void> {
    if (await nodes.write(this.delegations, file.id, [{ offset: null, data }])) return;
    await writeRange(this.#cluster, await this.#open(file), null, data);
  }

  async #open({ id, grant }: Granted): Promise<Granted> {
    await this.delegations.settleFile(id);
    return this.#cluster.call(mds.open, { file: { id, grant }, access: ACCESS });
  }

  async #resolve(from: number, steps: Buffer[], fresh = false) {
    const { cache } = this.#cluster;
    const key = keyOf(from, steps);
    const cached = fresh ? undefined : cache.peek<Directory>(key);
    if (cached) return cached.result;
    await this.delegations.leaveDirectory(from);
    const { reply, keep } = await cache.fetch(
      resolve,
      { caller: SUPERUSER, from, steps },
      key,
      'eager',
    );
    const { target } = new Answer(reply).result;
    // That a name is no directory is not covered by the lease.
    if (target) keep(key, { result: target });
    return target;
  }

  #refTo(id: number): DirectoryRef {
    return { id, resolve: () => this.#resolve(id, []) };
  }

  async #nameAt(path: string): Promise<names.Name> {
    const above = dirname(path);
    const parent =
      above === '/' ? ROOT_DIRECTORY : (await this.#find(await this.#nameAt(above))).id;
    return { parent: this.#refTo(parent), name: Buffer.from(basename(path)) };
  }

  /** Only a file has a grant. */
  async #find({ parent, name }: names.Name): Promise<Granted> {
    const { delegations } = this;
    const cluster = this.#cluster;
    const directory =
      delegations.usable?.tree.directories.get(parent.id)?.row ?? (await parent.resolve());
    const shard = delegations.usable?.tree.shard(cluster.locate(directory, name));
    if (shard?.answersFor(name)) {
      const entry = shard.entries.get(textOf(name));
      if (!entry) throw new DirPathError('ENOENT');
      if (!entry.grant) await names.takeAhead(delegations, directory, name, entry.id);
      return entry;
    }
    const known = cluster.cache.peek<Directory>(keyOf(parent.id, [name]));
    if (known) return { id: known.result.id };
    return cluster.restarting(async (attempt) => {
      const at = cluster.locate(await this.#resolve(parent.id, [], attempt > 0), name);
      try {
        return await cluster.call(mds.lookup, { directory: at, name, access: 0 });
      } catch (error) {
        const subdirectory = hasCode(error, 'ERESTART') && (await this.#resolve(parent.id, [name]));
        if (!subdirectory) throw error;
        return { id: subdirectory.id };
      }
    });
  }
}
