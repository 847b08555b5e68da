import type { Cluster } from '../../client/cluster/cluster.ts';
import { Delegations } from '../../client/delegation/delegations.ts';
import { writeRange } from '../../client/files/contents.ts';
import { parsePath } from '../../client/files/paths.ts';
import { Walker } from '../../client/files/walker.ts';
import { READ, WRITE } from '../../core/filesystem/permissions.ts';

/** Uses delegation as a mount does, without a kernel. */
export class Delegate {
  readonly delegations: Delegations;
  /** The files whose creation or removal was reported lost. */
  readonly lost = new Set<number>();
  readonly #cluster: Cluster;
  readonly #walker: Walker;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
    this.#walker = new Walker(cluster, { uid: 0, gid: 0, groups: [] }, 'eager');
    this.delegations = new Delegations(cluster, true, (_, files) => {
      for (const file of files) this.lost.add(file);
    });
  }

  /** Exclusively. Returns the file's id. */
  async create(directory: string, name: string, content = ''): Promise<number> {
    const args = { mode: 0o644, access: (READ | WRITE) as 6, exclusive: true };
    const { found } = await this.#walker.restarting(async (walker) =>
      this.delegations.create(
        await walker.directory(parsePath(directory)),
        Buffer.from(name),
        args,
      ),
    );
    await writeRange(this.#cluster, found, 0, Buffer.from(content));
    return found.id;
  }

  async unlink(directory: string, name: string, file: number): Promise<void> {
    await this.#walker.restarting(async (walker) => {
      const at = this.#cluster.locate(
        await walker.directory(parsePath(directory)),
        Buffer.from(name),
      );
      return this.delegations.unlink(at, Buffer.from(name), file);
    });
  }
}
