import type { OpenVolumeStore, VolumeStore } from '../../../../core/admin/csi.ts';
import { DirPathError, messageOf } from '../../../../core/errors.ts';
import type { ConnectionFile } from '../../../../core/security/connection-file.ts';
import { connectionOf } from '../../../../core/security/keyring.ts';
import { clientKey, PROVISIONER_KEY } from '../../../../core/security/keys.ts';
import type { Api } from '../client/api.ts';
import { keyringIn } from '../cluster/secrets.ts';
import { keySecretName } from '../cluster/workloads.ts';
import { type ClusterName, showCluster } from './names.ts';

/** A DirPathCluster that exists. */
export interface Site {
  uid: string;
  /** Of its index servers, since those change least. */
  addresses: string[];
  /** Changes when its keys or certificates are rotated. */
  keys?: string;
  /** Why it is not available, if its status says so. */
  trouble?: string;
}

export interface Access {
  store: VolumeStore;
  connectionTo(volume: string, directory: number, limits: { readOnly: boolean }): ConnectionFile;
}

/**
 * The provisioner's connections, one to each cluster. It shares none with the loop that fails over.
 */
export class Stores {
  readonly #api: Pick<Api, 'get'>;
  readonly #open: OpenVolumeStore;
  readonly #siteOf: (cluster: ClusterName) => Site | undefined;
  readonly #opened = new Map<
    string,
    { cluster: ClusterName; stamp: string; access: Promise<Access> }
  >();

  constructor(
    api: Pick<Api, 'get'>,
    open: OpenVolumeStore,
    siteOf: (cluster: ClusterName) => Site | undefined,
  ) {
    this.#api = api;
    this.#open = open;
    this.#siteOf = siteOf;
  }

  /** Changes when the cluster's keys or addresses may have. */
  stampOf(cluster: ClusterName): string {
    const site = this.#siteOf(cluster);
    return site ? `${site.uid} ${site.addresses} ${site.keys}` : '';
  }

  /**
   * The key is kept for as long as the data is, and goes with it under `deletionPolicy: Delete`.
   */
  async isGoneForGood(cluster: ClusterName): Promise<boolean> {
    return (
      !this.#siteOf(cluster) &&
      !(await this.#api.get('Secret', cluster.namespace, keySecretName(cluster)))
    );
  }

  async use<T>(cluster: ClusterName, work: (access: Access) => Promise<T>): Promise<T> {
    const name = showCluster(cluster);
    const site = this.#siteOf(cluster);
    if (!site)
      throw new DirPathError(
        'ENOENT',
        `there is no DirPathCluster ${name} that this operator serves`,
      );
    const opened = this.#opened.get(name) ?? {
      cluster,
      stamp: this.stampOf(cluster),
      access: this.#connect(cluster, site),
    };
    this.#opened.set(name, opened);
    try {
      const access = await opened.access.catch((error) => {
        if (this.#opened.get(name) === opened) this.#opened.delete(name);
        throw error;
      });
      return await work(access);
    } catch (error) {
      throw new DirPathError(
        'EAGAIN',
        `DirPathCluster ${name}: ${this.#siteOf(cluster)?.trouble ?? messageOf(error)}`,
      );
    }
  }

  /**
   * Closes the connections to clusters that have changed or gone, or all, which also ends the work
   * on them.
   */
  prune({ all }: { all: boolean }): void {
    for (const [name, { cluster, stamp, access }] of this.#opened) {
      if (!all && stamp === this.stampOf(cluster)) continue;
      this.#opened.delete(name);
      access.then(({ store }) => store.close()).catch(() => {});
    }
  }

  async #connect(cluster: ClusterName, { addresses: servers }: Site): Promise<Access> {
    const secret = await this.#api.get('Secret', cluster.namespace, keySecretName(cluster));
    if (!secret || servers.length === 0) throw new DirPathError('EAGAIN', 'it has not started yet');
    const keyring = keyringIn(secret);
    return {
      store: await this.#open(
        connectionOf(keyring, servers, (key) => clientKey(key, PROVISIONER_KEY)),
      ),
      connectionTo(volume, root, { readOnly }) {
        return connectionOf(keyring, servers, (key) => clientKey(key, volume, { root, readOnly }));
      },
    };
  }
}
