import { type CacheOptions, Cluster } from '../../../client/cluster/cluster.ts';
import { DirPathClient } from '../../../client/library/client.ts';
import { SUPPORTED_LEVEL } from '../../../core/cluster/feature-level.ts';
import type { Role } from '../../../core/cluster/table.ts';
import type { ConnectionFile } from '../../../core/security/connection-file.ts';
import { type ClientClaims, clientKey, formatKey } from '../../../core/security/keys.ts';
import type { Server } from '../../../node/server/server.ts';
import {
  API_VERSION,
  type ClusterSpec,
  clusterSpecSchema,
  poolSpecSchema,
  type Resource,
} from '../../../operator/api/resources.ts';
import { breaks } from '../../../operator/plan/findings.ts';
import type { World } from '../../../operator/plan/observed-state.ts';
import { Reconciler } from '../../../operator/reconcile/reconciler.ts';
import { NoOldMember } from '../checks/feature-level.ts';
import { SinglePrimary } from '../checks/single-primary.ts';
import { Network } from '../engine/network.ts';
import { type Machine, Process } from '../engine/process.ts';
import type { Scheduler } from '../engine/scheduler.ts';
import { ApiServer } from './api-server.ts';
import { exaggerateReads } from './heat.ts';
import type { Pod } from './pod.ts';
import { avoidStaging } from './unstaged.ts';

/**
 * The fastest clock is just under a tenth faster than the slowest, which is what leases allow for.
 */
const CLOCK_RATES = [0.9535, 1, 1.0485];
const MAX_WALL_OFFSET_MS = 10_000;
const CONVERGENCE_MS = 120_000;

/** What the user has applied. */
export interface Shape {
  /** Without it, clients send even small writes to the OSDs, as those of the first release do. */
  stages?: boolean;
  /** How many reads the servers report for each real one. */
  readsPerRead?: number;
  /** Any fields of a DirPathCluster's spec. */
  spec: Partial<ClusterSpec> & Pick<ClusterSpec, 'copies' | 'slots'>;
  replicas: Record<Role, number>;
  scrubIntervalMs?: number;
  tableBytesPerSecond?: number;
}

export interface Session {
  process: Process;
  cluster: Cluster;
  client: DirPathClient;
}

function resource<Kind, Spec>(kind: Kind, spec: Spec): Resource<Kind, Spec> {
  return {
    apiVersion: API_VERSION,
    kind,
    metadata: { name: 'sim', uid: String(kind), generation: 1 },
    spec,
  };
}

/** The real operator, servers and clients, on simulated machines. */
export class SimulatedCluster {
  readonly scheduler: Scheduler;
  readonly network: Network;
  readonly api = new ApiServer(this);
  readonly clusterKey: Buffer;
  readonly pods = new Map<string, Pod>();
  readonly machines = new Map<string, Machine>();
  readonly processes = new Set<Process>();
  /** Members whose volumes were destroyed. */
  readonly lostMembers = new Set<string>();
  readonly noOldMember = new NoOldMember();
  /** Of the code that a new pod gets. */
  supportedLevel = SUPPORTED_LEVEL;
  /** Replace it to apply a change. */
  shape: Shape;
  connection: ConnectionFile | undefined;
  /** The one that was started last. */
  operator: { process: Process; reconciler: Reconciler };
  readonly #singlePrimary = new SinglePrimary();
  #applied: { shape: Shape; resources: Pick<World, 'cluster' | 'pools'> } | undefined;

  constructor(scheduler: Scheduler, shape: Shape) {
    this.scheduler = scheduler;
    this.shape = shape;
    this.network = new Network(scheduler);
    this.clusterKey = scheduler.random.bytes(32);
    this.api.watchers.add(() => this.checkLevels());
    this.operator = this.startOperator();
  }

  machine(name: string): Machine {
    const { random } = this.scheduler;
    const machine = this.machines.get(name) ?? {
      name,
      rate: random.pick(CLOCK_RATES),
      wallOffsetMs: 0,
    };
    if (!this.machines.has(name)) this.setWallClock(machine);
    this.machines.set(name, machine);
    return machine;
  }

  setWallClock(machine: Machine): void {
    const { random } = this.scheduler;
    machine.wallOffsetMs = random.between(-1, 1) * random.pick([5, MAX_WALL_OFFSET_MS]);
  }

  spawn(machine: Machine): Process {
    const process = new Process(this.scheduler, this.network, machine);
    this.processes.add(process);
    process.onKill.add(() => this.processes.delete(process));
    return process;
  }

  started(server: Server, process: Process, role: Role): void {
    this.#singlePrimary.watch(server, process, role);
    if (this.shape.readsPerRead) exaggerateReads(server, this.shape.readsPerRead);
  }

  checkLevels(): void {
    const violation = this.noOldMember.findViolation(this.api.tables);
    if (violation) this.scheduler.fail(new Error(violation));
  }

  startOperator(): SimulatedCluster['operator'] {
    const process = this.spawn(this.machine('operator'));
    const reconciler = new Reconciler(
      process.environment,
      this.api.runtimeFor(process),
      process.logger,
    );
    this.operator = { process, reconciler };
    return this.operator;
  }

  async connect(name: string, timeoutMs?: number, caching?: CacheOptions): Promise<Session> {
    const process = this.spawn(this.machine(name));
    const opening = Cluster.open(
      process.environment,
      this.connection as ConnectionFile,
      timeoutMs,
      caching,
    );
    const cluster = await opening.catch((error) => {
      process.kill();
      throw error;
    });
    if (!this.shape.stages) avoidStaging(cluster);
    return { process, cluster, client: new DirPathClient(cluster, { uid: 0, gid: 0 }) };
  }

  /** A client whose key has these limits. */
  connectWith(limits: Partial<ClientClaims>): Promise<Cluster> {
    const key = formatKey(clientKey(this.clusterKey, 'limited', limits));
    const { environment } = this.spawn(this.machine('limited'));
    return Cluster.open(environment, { ...(this.connection as ConnectionFile), key });
  }

  resources(): Pick<World, 'cluster' | 'pools'> {
    if (this.#applied?.shape === this.shape) return this.#applied.resources;
    const { spec, replicas } = this.shape;
    const pool = (count: number) =>
      poolSpecSchema.parse({ clusterRef: { name: 'sim' }, replicas: count });
    const index = { replicas: replicas.index };
    const resources = {
      cluster: resource('DirPathCluster' as const, clusterSpecSchema.parse({ ...spec, index })),
      pools: [
        resource('MdsPool' as const, pool(replicas.mds)),
        resource('OsdPool' as const, pool(replicas.osd)),
      ],
    };
    this.#applied = { shape: this.shape, resources };
    return resources;
  }

  /**
   * Waits until the operator, on what it has seen after this call, says that the cluster is ready.
   */
  async converge(): Promise<void> {
    const deadlineMs = this.scheduler.nowMs + CONVERGENCE_MS;
    const obstacle = (): string | undefined => {
      const findings = this.operator.reconciler.assessment?.findings.filter((finding) =>
        breaks(finding, 'Ready'),
      );
      if (findings?.length === 0) return undefined;
      return `the cluster has not converged: ${findings?.map(({ message }) => message).join('; ')}`;
    };
    do {
      await this.scheduler.until(deadlineMs - this.scheduler.nowMs, obstacle);
      await this.operator.reconciler.refresh();
    } while (obstacle());
  }

  /**
   * Lets a long time pass at no cost: everything stands still meanwhile, as on a suspended laptop.
   */
  async skip(durationMs: number): Promise<void> {
    const resumes = [...this.processes].map((process) => process.pause());
    await this.scheduler.sleep(durationMs);
    for (const resume of resumes) resume();
  }
}
