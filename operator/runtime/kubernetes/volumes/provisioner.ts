import type {
  KubernetesObject,
  V1PersistentVolume,
  V1PersistentVolumeClaim,
  V1StorageClass,
} from '@kubernetes/client-node';
import { CSI_DRIVER, type OpenVolumeStore } from '../../../../core/admin/csi.ts';
import type { Environment } from '../../../../core/environment.ts';
import { DirPathError } from '../../../../core/errors.ts';
import { bytesOf, TOO_LARGE } from '../../../../core/quantity.ts';
import type { PlanEvent } from '../../../plan/observation.ts';
import { ApiError } from '../client/api.ts';
import { nameOf } from '../cluster/inventory.ts';
import { type Job, Jobs } from './jobs.ts';
import { type ClusterName, clusterOfVolume, showCluster, volumeName } from './names.ts';
import { planClaim } from './plan-claim.ts';
import { boundClaim, planVolume } from './plan-volume.ts';
import { type Means, reclaim, recordSize, serve, setFinalizer, type VolumeApi } from './steps.ts';
import { type Site, Stores } from './stores.ts';

export interface Surroundings {
  api: VolumeApi;
  open: OpenVolumeStore;
  /** Volumes of clusters in any other namespace are left alone. */
  watchNamespace?: string;
  claims(): V1PersistentVolumeClaim[];
  volumes(): V1PersistentVolume[];
  storageClass(name: string): V1StorageClass | undefined;
  siteOf(cluster: ClusterName): Site | undefined;
  record(
    kind: 'PersistentVolume' | 'PersistentVolumeClaim',
    object: KubernetesObject,
    event: PlanEvent,
  ): void;
}

/** Someone else wrote first. The job's input has changed with that, so it runs again. */
function ignoreConflict(error: unknown): void {
  if (!(error instanceof ApiError && error.status === 409)) throw error;
}

/**
 * Turns claims into volumes, expands them and reclaims them. It does the work of a CSI controller,
 * inside the operator.
 *
 * Each pass makes a job for every pending claim and every PersistentVolume of our driver. What a
 * job has to do is a pure function of those objects (`plan-claim.ts`, `plan-volume.ts`), and
 * `steps.ts` does it. A claim gets a PersistentVolume, and that gets a directory below `/volumes`,
 * a quota, and a Secret with its keys. A released volume loses its directory and is then deleted.
 * `Jobs` runs a job when its input changes, and retries one that fails. Nothing is stored
 * elsewhere, and every step can be repeated, so a new leader just carries on.
 */
export class Provisioner {
  readonly #around: Surroundings;
  readonly #means: Means;
  readonly #jobs: Jobs;

  constructor(environment: Environment, around: Surroundings) {
    this.#around = around;
    this.#means = { api: around.api, stores: new Stores(around.api, around.open, around.siteOf) };
    this.#jobs = new Jobs(environment);
  }

  /** Starts what is due, and waits for none of it. */
  pass(leading: boolean): void {
    this.#means.stores.prune({ all: !leading });
    const claims = leading ? this.#around.claims() : [];
    const volumes = leading
      ? this.#around.volumes().filter(({ spec }) => spec?.csi?.driver === CSI_DRIVER)
      : [];
    const claimsByUid = new Map(claims.map((claim) => [claim.metadata?.uid, claim]));
    const names = new Set(volumes.map(nameOf));
    this.#jobs.offer([
      ...claims
        .filter(({ metadata }) => !names.has(volumeName(metadata?.uid ?? '')))
        .flatMap((claim) => this.#forClaim(claim)),
      ...volumes.flatMap((volume) =>
        this.#forVolume(volume, claimsByUid.get(volume.spec?.claimRef?.uid)),
      ),
    ]);
  }

  #forClaim(claim: V1PersistentVolumeClaim): Job[] {
    const { api, stores } = this.#means;
    const plan = planClaim(claim, this.#around.storageClass(claim.spec?.storageClassName ?? ''));
    if (!plan) return [];
    const name = volumeName(claim.metadata?.uid ?? '');
    const tell = (type: PlanEvent['type'], reason: string, message: string): void =>
      this.#around.record('PersistentVolumeClaim', claim, { type, reason, message });
    const run = async (): Promise<void> => {
      if ('refusal' in plan) throw new DirPathError('EINVAL', plan.refusal);
      // A claim stays pending for as long as its cluster could not serve it.
      await stores.use(plan.cluster, ({ store }) => store.prepare());
      const volume = await api.create('PersistentVolume', plan.volume);
      // At once, since the kubelet asks for the keys as soon as the claim is bound.
      await this.#advance(volume, undefined);
      tell(
        'Normal',
        'Provisioned',
        `made /volumes/${name} in DirPathCluster ${showCluster(plan.cluster)}`,
      );
    };
    return [
      {
        name,
        input: JSON.stringify([plan, 'cluster' in plan && stores.stampOf(plan.cluster)]),
        lane: 'cluster' in plan ? showCluster(plan.cluster) : '',
        purpose: 'provisioning',
        run: () => run().catch(ignoreConflict),
        complain: (cause) => tell('Warning', 'ProvisioningFailed', cause),
      },
    ];
  }

  #forVolume(volume: V1PersistentVolume, claim: V1PersistentVolumeClaim | undefined): Job[] {
    const { api, stores } = this.#means;
    const cluster = clusterOfVolume(volume);
    const { watchNamespace = cluster?.namespace } = this.#around;
    const { step } = planVolume(volume, claim);
    if (step === 'nothing' || (cluster && cluster.namespace !== watchNamespace)) return [];
    const versions = [volume, claim].map((object) => object?.metadata?.resourceVersion);
    const reason = step === 'serve' ? 'VolumeFailed' : 'ReclaimFailed';
    const kind = claim ? 'PersistentVolumeClaim' : 'PersistentVolume';
    let lane = cluster && step !== 'finalizer' ? showCluster(cluster) : '';
    // Deleting a large volume takes long, so deletions have a lane of their own.
    if (cluster && step === 'delete') lane += ' deleting';
    const run = async (): Promise<void> => {
      // The volume is read afresh, since a stale cache must never cause files to be deleted.
      const current = await api.get('PersistentVolume', '', nameOf(volume));
      if (current && current.metadata?.uid === volume.metadata?.uid)
        await this.#advance(current, claim);
    };
    return [
      {
        name: nameOf(volume),
        input: `${versions} ${cluster && stores.stampOf(cluster)}`,
        lane,
        purpose: `${reason} ${kind}`,
        run: () => run().catch(ignoreConflict),
        complain: (message) => {
          this.#around.record(kind, claim ?? volume, { type: 'Warning', reason, message });
        },
      },
    ];
  }

  async #advance(
    volume: V1PersistentVolume,
    named: V1PersistentVolumeClaim | undefined,
  ): Promise<void> {
    const { api } = this.#means;
    const claim = boundClaim(volume, named);
    const plan = planVolume(volume, claim);
    const cluster = clusterOfVolume(volume) as ClusterName;
    if (plan.step === 'refuse') throw new DirPathError('EINVAL', plan.refusal);
    if (plan.step === 'finalizer') await setFinalizer(api, volume, plan.wanted);
    if (plan.step === 'delete') await reclaim(this.#means, volume, cluster);
    if (plan.step !== 'serve') return;
    await serve(this.#means, volume, cluster, plan.limitBytes);
    if ((await recordSize(api, volume, claim, plan.size)) && claim) {
      const message = `the quota is now ${plan.size}`;
      this.#around.record('PersistentVolumeClaim', claim, {
        type: 'Normal',
        reason: 'Expanded',
        message,
      });
    }
    if (claim && bytesOf(claim.spec?.resources?.requests?.storage) === undefined)
      throw new DirPathError('EFBIG', TOO_LARGE);
  }
}
