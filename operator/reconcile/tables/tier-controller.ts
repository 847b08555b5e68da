import { createHash } from 'node:crypto';
import type { PrimaryReport } from '../../../core/cluster/report.ts';
import type { Role, Table } from '../../../core/cluster/table.ts';
import type { Clock } from '../../../core/environment.ts';
import { messageOf } from '../../../core/errors.ts';
import type { Finding } from '../../plan/findings.ts';
import type { PlanEvent, Server, TierObservation } from '../../plan/observation.ts';
import {
  adoptionOf,
  adoptionSource,
  obstacleToTable,
  type StoredTables,
} from '../../plan/recovery/adoption.ts';
import { planTier } from '../../plan/table/tier.ts';
import type { StoredTable, TableStore } from '../../runtime.ts';
import { WriteBudget } from './write-budget.ts';

/**
 * It plans again this often even if nothing has changed, since grace periods end and disks empty.
 */
const REPLAN_MS = 2000;
/**
 * The same while a directory is read enough to need readers. Servers renew their figures this
 * often.
 */
const BUSY_REPLAN_MS = 500;
/**
 * It reads the stored table again this often, to notice one that someone else deleted or replaced.
 */
const REREAD_MS = 30_000;
const RETRY_MS = 500;

export interface TierHost {
  clock: Clock;
  store: TableStore;
  storedTables(): StoredTables;
  observe(tier: Role): TierObservation;
  fetch(from: Server, tier: Role): Promise<Table | undefined>;
  /** The table is in the store, so servers may see it. */
  stored(table: Table, events: PlanEvent[]): void;
}

/**
 * Hashes of the reports' slot lists. An unchanged list is the same object from one report to the
 * next, so it is hashed only once.
 */
const slotPrints = new WeakMap<PrimaryReport[], string>();

function printOf(primaries: PrimaryReport[]): string {
  let print = slotPrints.get(primaries);
  if (print === undefined) {
    const slots = primaries.map(
      ({ slot, epoch, serving, verified }) => `${slot} ${epoch} ${serving} ${verified}`,
    );
    print = createHash('sha256').update(slots.join('\n')).digest('base64');
    slotPrints.set(primaries, print);
  }
  return print;
}

/** All that a plan depends on, apart from time and sizes. */
function fingerprintOf(observation: TierObservation): string {
  const { spec, table, servers, sightings, silent, levels } = observation;
  const own = servers.filter(({ role }) => role === spec.tier);
  const reports = own.map(({ name }) => {
    const sighting = sightings.get(name);
    if (!sighting) return null;
    const { member, cluster, stopping, disk, damaged, primaries } = sighting.report;
    return [
      sighting.answering,
      sighting.cutOff,
      member,
      cluster,
      stopping,
      disk.full,
      damaged,
      sighting.report.levels,
      printOf(primaries),
    ];
  });
  return JSON.stringify([spec, table?.version, own, reports, [...silent], levels]);
}

function isReadHot({ spec, sightings }: TierObservation): boolean {
  const threshold = spec.tier === 'mds' ? spec.balancer?.readers.readsPerSecond : undefined;
  const shards = [...sightings.values()].flatMap(({ report }) => report.load.shards);
  return threshold !== undefined && shards.some(({ reads }) => reads[0] > threshold / 2);
}

/** Reads, plans and swaps the table of one tier. One update runs at a time. */
export class TierController {
  /** Why the last update could not do its work. */
  obstacle: Finding | undefined;
  readonly #tier: Role;
  readonly #host: TierHost;
  readonly #budget: WriteBudget | undefined;
  #stored: StoredTable | undefined;
  #readAtMs: number | undefined;
  #notBeforeMs = Number.NEGATIVE_INFINITY;
  /** The last observation for which there was nothing to do. */
  #settled: { fingerprint: string; atMs: number } | undefined;
  #updating: Promise<void> | undefined;

  constructor(tier: Role, host: TierHost) {
    this.#tier = tier;
    this.#host = host;
    const { bytesPerSecond } = host.store;
    if (bytesPerSecond) this.#budget = new WriteBudget(host.clock, bytesPerSecond);
  }

  isSettled(): boolean {
    return this.#settled?.fingerprint === fingerprintOf(this.#host.observe(this.#tier));
  }

  async load(): Promise<void> {
    this.#stored = await this.#host.store.read(this.#tier);
    this.#readAtMs = this.#host.clock.monotonicMs();
    if (this.#stored) this.#host.stored(this.#stored.table, []);
  }

  /** Starts an update, or joins the one under way. Never rejects. */
  run(): Promise<void> {
    const { clock } = this.#host;
    if (clock.monotonicMs() < this.#notBeforeMs) return Promise.resolve();
    this.#updating ??= this.#advance()
      .catch((error): Finding => {
        // A swap that failed may have happened all the same, or have lost against another
        // operator's.
        this.#readAtMs = undefined;
        this.#notBeforeMs = clock.monotonicMs() + RETRY_MS;
        return {
          reason: 'OperatorError',
          message: `cannot update the ${this.#tier} table: ${messageOf(error)}`,
        };
      })
      .then((obstacle) => {
        this.obstacle = obstacle;
        this.#updating = undefined;
      });
    return this.#updating;
  }

  async #advance(): Promise<Finding | undefined> {
    const tier = this.#tier;
    const host = this.#host;
    if (this.#readAtMs === undefined || host.clock.monotonicMs() - this.#readAtMs > REREAD_MS)
      await this.load();
    const storedTables = host.storedTables();
    const known = storedTables.tables[tier];
    const source = adoptionSource(storedTables, tier);
    const found = source && (await host.fetch(source, tier));
    storedTables.found[tier] = known ? undefined : found;
    const obstacle = known ? undefined : obstacleToTable(storedTables, tier);
    if (obstacle) return obstacle;

    // The store is behind the servers after the cluster was deleted with its volumes kept, or the
    // store was restored.
    const newest = (found && !known ? adoptionOf(storedTables, found) : found) ?? known;
    if (newest && newest.version > (this.#stored?.table.version ?? 0)) {
      const message = `took ${tier} table ${newest.version} back from the servers`;
      await this.#swap(newest, [{ type: 'Normal', reason: 'TableAdopted', message }]);
    } else if (!source) {
      await this.#plan();
    }
    return undefined;
  }

  async #plan(): Promise<void> {
    const observation = this.#host.observe(this.#tier);
    const fingerprint = fingerprintOf(observation);
    const atMs = this.#host.clock.monotonicMs();
    const restMs = isReadHot(observation) ? BUSY_REPLAN_MS : REPLAN_MS;
    if (this.#settled?.fingerprint === fingerprint && atMs - this.#settled.atMs < restMs) return;
    const plan = planTier(observation);
    this.#settled = plan ? undefined : { fingerprint, atMs };
    if (plan && (plan.isUrgent || !this.#budget?.isSpent))
      await this.#swap(plan.table, plan.events);
  }

  async #swap(table: Table, events: PlanEvent[]): Promise<void> {
    this.#budget?.spend(JSON.stringify(table).length);
    this.#stored = { table, revision: await this.#host.store.swap(table, this.#stored?.revision) };
    this.#host.stored(table, events);
  }
}
