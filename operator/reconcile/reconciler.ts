import { isDeepStrictEqual } from 'node:util';
import { ROLES } from '../../core/cluster/table.ts';
import { type Cancel, type Environment, every, type Logger } from '../../core/environment.ts';
import { messageOf } from '../../core/errors.ts';
import { connectionOf, fingerprintOf } from '../../core/security/keyring.ts';
import { ADMIN_KEY, clientKey } from '../../core/security/keys.ts';
import { lostMembersOf } from '../api/resources.ts';
import type { Finding } from '../plan/findings.ts';
import type { PlanEvent } from '../plan/observation.ts';
import type { Pattern, World } from '../plan/observed-state.ts';
import { planBudget } from '../plan/servers/disruption.ts';
import { type GroupPlan, planGroups, tierSpecOf } from '../plan/servers/groups.ts';
import { deletionEvent, planReplacements } from '../plan/servers/replacement.ts';
import { outdatedServers, patternFor, planRestarts } from '../plan/servers/rollout.ts';
import type { ClusterAssessment } from '../plan/servers/status.ts';
import { statusOf } from '../plan/servers/status.ts';
import type { Runtime } from '../runtime.ts';
import { ActivityLog } from '../watch/activity-log.ts';
import { assessCluster } from './assessment.ts';
import { Balancer } from './balancing/balancer.ts';
import { KeyController } from './keys/key-controller.ts';
import { LossTimer } from './loss-timer.ts';
import { TableLoop } from './tables/table-loop.ts';

const PASS_MS = 500;
const MAX_SEEDS = 16;

interface Started {
  keys: KeyController;
  loop: TableLoop;
  balancer: Balancer;
}

/**
 * The operator of one cluster. It is two loops, so that a slow API server never delays a failover.
 *
 * The fast one, `TableLoop`, polls the servers and writes the mapping tables. The slow one is here,
 * and makes a pass every `PASS_MS`:
 *
 * 1. It observes the spec and the pods through the `Runtime`, which is Kubernetes or local
 *    processes.
 * 2. It works out which servers should run: those that the spec asks for, and those that a table
 *    still needs. It gives that list and each tier's spec to the fast loop.
 * 3. It creates or scales the servers, takes the next step of a key rotation, and publishes the
 *    connection file.
 * 4. It gathers findings, replaces lost servers whose copies have been rebuilt, restarts an outdated
 *    server if the cluster can spare one, and writes the status.
 *
 * Every pass starts from what it observes, and decisions are pure functions in `plan/`. All that
 * must survive is in the tables and the keyring, so the operator can be killed at any point and
 * another carries on.
 */
export class Reconciler {
  /** As of the last pass. */
  assessment: ClusterAssessment | undefined;
  readonly activity: ActivityLog;
  readonly #environment: Environment;
  readonly #runtime: Runtime;
  readonly #logger: Logger;
  readonly #cancel: Cancel;
  readonly #losses = new LossTimer();
  #started: Started | undefined;
  #pass: Promise<void> | undefined;
  #lastFailures = '';
  #stopped = false;

  constructor(environment: Environment, runtime: Runtime, logger: Logger) {
    this.#environment = environment;
    this.#runtime = runtime;
    this.#logger = logger;
    this.activity = new ActivityLog(environment.clock);
    this.#cancel = every(environment.clock, PASS_MS, () => void this.#run());
    void this.#run();
  }

  /** Resolves once the status rests only on what was observed after this call. */
  async refresh(): Promise<void> {
    await this.#pass;
    await this.#run();
    await this.#started?.loop.refresh();
    await this.#pass;
    await this.#run();
  }

  /** Leaves the servers running. */
  async stop(): Promise<void> {
    this.#stopped = true;
    this.#cancel();
    this.#started?.loop.stop();
    this.#started?.balancer.stop();
    await this.#pass;
    this.#started?.loop.stop();
    this.#started?.balancer.stop();
  }

  #run(): Promise<void> {
    if (this.#stopped) return Promise.resolve();
    this.#pass ??= this.#reconcile()
      .catch((error) => [messageOf(error)])
      .then((failures) => {
        if (failures.length > 0 && failures.join() !== this.#lastFailures)
          this.#logger.warn({ failures }, 'a pass failed');
        this.#lastFailures = failures.join();
        this.#pass = undefined;
      });
    return this.#pass;
  }

  /**
   * Resolves with what failed. One failing step must not hold up the others, nor keep its cause out
   * of the status.
   */
  async #reconcile(): Promise<string[]> {
    const world = await this.#runtime.observe();
    const failures: string[] = [];
    const attempt = async (step: () => Promise<unknown>): Promise<void> => {
      if (!this.#stopped) await step().catch((error) => failures.push(messageOf(error)));
    };
    await attempt(async () => {
      this.#started ??= await this.#start(world);
    });
    this.assessment = this.#started && (await this.#act(world, this.#started, attempt));

    const problems = failures.map(
      (message): Finding => ({ reason: this.#started ? 'OperatorError' : 'NotStarted', message }),
    );
    const assessment = {
      servers: this.assessment?.servers ?? [],
      keys: this.#started && fingerprintOf([this.#started.keys.keyring.current]),
      featureLevel: this.assessment?.featureLevel,
      findings: [...problems, ...(this.assessment?.findings ?? [])],
    };
    const wallMs = this.#environment.clock.wallMs();
    const { conditions } = statusOf(world.cluster, assessment, wallMs);
    this.activity.notePass(world.cluster, conditions, this.assessment, this.#started);
    for (const resource of [...world.pools, world.cluster]) {
      const status = statusOf(resource, assessment, wallMs);
      if (!isDeepStrictEqual(status, resource.status))
        await attempt(() => this.#runtime.writeStatus(resource, status));
    }
    return failures;
  }

  async #start({ cluster }: World): Promise<Started> {
    const environment = this.#environment;
    const logger = this.#logger;
    const runtime = this.#runtime;
    const record = (event: PlanEvent): void => this.#record(event);
    const keys = await KeyController.open(environment, runtime.keys, cluster.spec.security, record);
    const options = { environment, logger, keys, store: runtime.tables, record };
    const loop = new TableLoop(options);
    await loop.load();
    return { keys, loop, balancer: new Balancer(options, loop) };
  }

  async #act(
    unscaled: World,
    started: Started,
    attempt: (step: () => Promise<unknown>) => Promise<void>,
  ) {
    const { keys, loop, balancer } = started;
    const world = balancer.scaled(unscaled);
    const runtime = this.#runtime;
    const sightings = loop.monitor.sightings();
    const lostFor = this.#losses.update(world, sightings, this.#environment.clock.monotonicMs());
    const plan = planGroups(world, loop.tables, sightings, lostFor);
    const pins = balancer.pins.judge(world, loop.tables.mds);
    const mds = { ...tierSpecOf(world, 'mds'), pins: pins.wishes };
    const specs = { index: tierSpecOf(world, 'index'), mds, osd: tierSpecOf(world, 'osd') };
    const { maxFeatureLevel } = world.cluster.spec;
    const { servers, strays } = plan;
    loop.steer({ specs, servers, strays, lost: [...lostFor.keys()], maxFeatureLevel });
    // Before the first reports, a new leader would call a healthy cluster down.
    if (!this.assessment) await loop.refresh();
    balancer.tend(world);
    const undersized: Finding[] = [];
    for (const group of plan.groups) {
      await attempt(() => runtime.ensureGroup(group));
      await attempt(async () => undersized.push(...(await runtime.expandVolumes(group))));
    }
    await attempt(() =>
      keys.tend(world.cluster.spec.security, plan.servers, loop.monitor.sightings()),
    );
    await attempt(() => runtime.retainVolumes(world.cluster.spec.deletionPolicy === 'Retain'));
    await attempt(() => this.#publish(keys, plan));

    const outdated = outdatedServers(world, plan);
    const assessment = assessCluster(world, plan, { outdated, lostFor }, loop);
    const { findings, tiers } = assessment;
    findings.push(...pins.findings, ...keys.findings, ...undersized);
    const latest = loop.monitor.sightings();
    const tooOld = Object.values(tiers).flatMap((tier) => tier.tooOld);
    const restarts = planRestarts(world, outdated, latest, { findings, tooOld });
    // These are all decided before the next wait, during which the tables may change.
    const replacements = planReplacements({
      world,
      servers,
      lostFor,
      tables: loop.tables,
      tiers,
      sightings: latest,
    });
    const budgets = ROLES.map((tier) => ({
      tier,
      budget: planBudget(loop.observe(tier), findings, world.deletedVolumes),
    }));
    for (const name of replacements) await attempt(() => this.#replace(world, name));
    for (const name of restarts) await attempt(() => this.#restart(plan, name));
    for (const { tier, budget } of budgets)
      await attempt(() => runtime.limitDisruption(tier, budget));
    await attempt(() => this.#closeOrder(world, assessment));
    return assessment;
  }

  async #restart(plan: GroupPlan, name: string): Promise<void> {
    if (!(await this.#runtime.restart(name, (patternFor(plan, name) as Pattern).revision))) return;
    const message = `restarting ${name}, whose settings have changed`;
    this.#record({ type: 'Normal', reason: 'Restarting', message });
  }

  async #replace(world: World, name: string): Promise<void> {
    if (world.deletedVolumes.includes(name)) return this.#runtime.releaseVolume(name);
    if (!(await this.#runtime.deleteVolume(name))) return;
    this.#record(deletionEvent(world, name));
  }

  async #publish({ keyring }: KeyController, { servers }: GroupPlan): Promise<void> {
    const seeds = servers.flatMap(({ endpoint }) => endpoint?.address ?? []).slice(0, MAX_SEEDS);
    if (seeds.length === 0) return;
    await this.#runtime.publishConnection(
      connectionOf(keyring, seeds, (key) => clientKey(key, ADMIN_KEY)),
    );
  }

  /**
   * Removes the accept-loss annotation once it has been carried out. If it stayed, it would give up
   * data again, unasked, the next time that its member is down.
   */
  async #closeOrder({ cluster }: World, { tiers }: ClusterAssessment): Promise<void> {
    const lost = lostMembersOf(cluster);
    const awaited = Object.values(tiers).flatMap((tier) => tier.awaited);
    if (
      lost.length === 0 ||
      ROLES.some((tier) => !tiers[tier]) ||
      awaited.some(({ id }) => lost.includes(id))
    )
      return;
    await this.#runtime.withdrawOrder(cluster);
    this.#record({
      type: 'Normal',
      reason: 'OrderClosed',
      message: `no slot waits for ${lost.join(', ')}`,
    });
  }

  #record({ figures, ...event }: PlanEvent): void {
    this.activity.noteDecision(event, figures);
    this.#logger[event.type === 'Warning' ? 'warn' : 'info'](
      { reason: event.reason, ...figures },
      event.message,
    );
    this.#runtime.record(event);
  }
}
