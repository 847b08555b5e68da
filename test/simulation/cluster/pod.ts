import { inSyncOf } from '../../../core/cluster/table.ts';
import { keyringOf } from '../../../core/security/keyring.ts';
import { TooOld } from '../../../node/server/level-keeper.ts';
import { Server } from '../../../node/server/server.ts';
import type { ServerName } from '../../../operator/api/names.ts';
import type { Instance } from '../../../operator/plan/observed-state.ts';
import type { Machine, Process } from '../engine/process.ts';
import { Volume } from '../engine/volume.ts';
import type { SimulatedCluster } from './cluster.ts';

const RESTART_MS = 1000;

/**
 * A server's place in the cluster. Like a pod of a StatefulSet, it comes back without the
 * operator's help.
 */
export class Pod {
  readonly name: string;
  readonly address: string;
  readonly machine: Machine;
  readonly place: ServerName;
  volume: Volume;
  /** Of the code that its next process runs. */
  supportedLevel: number;
  process: Process | undefined;
  /** Undefined until it has recovered. */
  server: Server | undefined;
  /** Undefined once it has been scaled away. */
  instance: Instance | undefined;
  /** Its volume goes with its next release. */
  claimDeleted = false;
  hasSpareVolume = false;
  /** Rises with every change that would make Kubernetes refuse a call based on an earlier look. */
  version = 0;
  /** Set while its node is lost. */
  #regainNode: (() => void) | undefined;
  readonly #cluster: SimulatedCluster;
  /** Of the template that its group has now; undefined if the group no longer counts it. */
  #revision: string | undefined;
  #holds = 0;
  #volumes = 0;

  constructor(cluster: SimulatedCluster, name: string, place: ServerName) {
    this.#cluster = cluster;
    this.name = name;
    this.address = `${name}:7000`;
    this.machine = cluster.machine(name);
    this.place = place;
    this.supportedLevel = cluster.supportedLevel;
    this.volume = this.#newVolume();
  }

  want(revision: string | undefined): void {
    this.#revision = revision;
    if (revision === undefined) this.terminate();
    this.#startIfDue();
  }

  /** SIGKILL. It stays down until the function that this returns is called. */
  crash(): () => void {
    this.#holds++;
    this.#exit();
    return () => {
      this.#holds--;
      this.#startIfDue();
    };
  }

  /** SIGTERM. False if it is not running. */
  terminate(): boolean {
    const { process, server, instance } = this;
    if (!process || !server || instance?.state !== 'running') return false;
    const { scheduler } = this.#cluster;
    instance.state = 'stopping';
    const stop = async (): Promise<void> => {
      await server.stop();
      if (this.process === process)
        scheduler.after(scheduler.random.between(20, 500), this.crash());
    };
    process.after(0, () => stop().catch(scheduler.fail), 'timer');
    return true;
  }

  /** The next process starts as a new member. One that runs now keeps the old volume. */
  replaceVolume(): void {
    this.#cluster.lostMembers.add(this.volume.member);
    this.volume = this.#newVolume();
  }

  /**
   * As when a pod on a lost node is deleted by force: it starts afresh, and its old process runs on
   * unwatched.
   */
  abandon(): Process | undefined {
    const { process } = this;
    // One that has yet to listen would take the address from its successor.
    if (!this.server) process?.kill();
    this.replaceVolume();
    this.process = undefined;
    this.crash()();
    this.#cluster.network.reset((at, from) => at === 'operator' && from === this.name);
    return process;
  }

  get isLost(): boolean {
    return this.#regainNode !== undefined;
  }

  /** Its node falls silent, until the function that this returns is called. */
  loseNode(): () => void {
    if (this.isLost) return () => {};
    const lift = this.#cluster.network.obstruct({ applies: (from) => from === this.name });
    const restart = this.crash();
    const regain = (): void => {
      if (this.#regainNode !== regain) return;
      this.#regainNode = undefined;
      this.version++;
      lift();
      restart();
    };
    this.#regainNode = regain;
    this.version++;
    return regain;
  }

  /** False if its volume may be the last good copy of something. */
  isExpendable(): boolean {
    const { api, lostMembers } = this.#cluster;
    const survives = (id: string): boolean => id !== this.volume.member && !lostMembers.has(id);
    const table = api.tables[this.place.role];
    return table?.slots.every((slot) => inSyncOf(slot).some(survives)) ?? false;
  }

  /** The operator has deleted the pod, so its claim goes, and it starts afresh on a good node. */
  release(): void {
    if (!this.isExpendable()) {
      const error = new Error(`the operator destroyed the last copy of a slot on ${this.name}`);
      this.#cluster.scheduler.fail(error);
    }
    this.#cluster.scheduler.note(this.name, `loses volume ${this.volume.member}`);
    this.claimDeleted = false;
    this.hasSpareVolume = false;
    this.version++;
    this.replaceVolume();
    this.crash()();
    this.#regainNode?.();
  }

  #newVolume(): Volume {
    return new Volume(
      this.#cluster.scheduler,
      `${this.place.role}${this.place.ordinal}.${++this.#volumes}`,
    );
  }

  #exit(): void {
    this.process?.kill();
    this.process = undefined;
    this.server = undefined;
    if (this.instance) this.instance.state = 'starting';
  }

  #startIfDue(): void {
    if (this.process || this.#holds > 0) return;
    this.instance = undefined;
    if (this.#revision === undefined) return;
    const { scheduler, clusterKey } = this.#cluster;
    const instance: Instance = { revision: this.#revision, state: 'starting', domain: this.name };
    const { supportedLevel } = this;
    this.instance = instance;
    // This is the check of a real data directory's format. The operator's next pass tries again.
    if (this.volume.level > supportedLevel) return;
    const process = this.#cluster.spawn(this.machine);
    this.process = process;
    this.#cluster.noOldMember.watch(process, this.volume.member, supportedLevel);
    this.#cluster.checkLevels();
    scheduler.note(this.name, `starts as ${this.volume.member}`);
    const { environment, logger } = process;
    const options = {
      role: this.place.role,
      environment,
      logger,
      keyring: keyringOf(clusterKey),
      listen: this.address,
      supportedLevel,
    };
    const failed = (error: unknown): void => {
      if (!(error instanceof TooOld)) {
        scheduler.fail(error);
        return;
      }
      scheduler.note(this.name, `stops: ${error.message}`);
      if (this.process === process) scheduler.after(RESTART_MS, this.crash());
    };
    const disk = this.volume.mountIn(process);
    const { scrubIntervalMs } = this.#cluster.shape;
    Server.start({ ...options, disk, scrubIntervalMs, failed }).then((server) => {
      if (this.process !== process) return process.kill();
      this.server = server;
      instance.state = 'running';
      this.#cluster.started(server, process, this.place.role);
    }, scheduler.fail);
  }
}
