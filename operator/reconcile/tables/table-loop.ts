import type { Report } from '../../../core/cluster/report.ts';
import { ROLES, type Role, type Table, type Tables } from '../../../core/cluster/table.ts';
import {
  type Cancel,
  type Environment,
  every,
  type Logger,
  sleep,
} from '../../../core/environment.ts';
import type { KeySource } from '../../../core/security/keys.ts';
import { ConnectionPool } from '../../../core/wire/pool.ts';
import type { PlanEvent, Server, TierObservation, TierSpec } from '../../plan/observation.ts';
import { clusterIdOf, type StoredTables } from '../../plan/recovery/adoption.ts';
import { type LoadSample, withSample } from '../../plan/samples.ts';
import { type LevelPlan, planLevels } from '../../plan/table/levels.ts';
import type { TableStore } from '../../runtime.ts';
import { KeyRecordSpreader } from './key-record-spreader.ts';
import { ANSWER_MS, Monitor, POLL_MS } from './monitor.ts';
import { TablePublisher } from './table-publisher.ts';
import { TierController, type TierHost } from './tier-controller.ts';

/**
 * A poll plans as soon as all reports are in, or after this long. Most arrive within it, and
 * planning without them would delay every reaction by one poll.
 */
const GATHER_MS = 50;

export interface TableLoopOptions {
  environment: Environment;
  logger: Logger;
  keys: KeySource;
  store: TableStore;
  record(event: PlanEvent): void;
}

export interface Intent {
  specs: Record<Role, TierSpec>;
  servers: Server[];
  strays: string[];
  lost: string[];
  maxFeatureLevel?: number | undefined;
}

/**
 * The fast loop: it turns the servers' reports into mapping tables.
 *
 * Every `POLL_MS` it makes a poll. The `Monitor` asks each server for its report, and judges which
 * members are down. Each tier's `TierController` then plans the next table (`plan/table/tier.ts`)
 * and stores it by compare-and-swap. Only a stored table is given to the `TablePublisher`, which
 * sends it to the servers that lack it. So no server ever acts on a table that lost against another
 * operator's.
 *
 * It waits for nothing but the table store, so a failover never queues behind other work.
 */
export class TableLoop {
  /** The newest that are known to have been stored. */
  readonly tables: Tables = {};
  readonly monitor: Monitor;
  readonly controllers: Record<Role, TierController>;
  /** The recent load of the metadata tier. */
  samples: LoadSample[] = [];
  readonly #options: TableLoopOptions;
  readonly #pool: ConnectionPool;
  readonly #publisher: TablePublisher;
  readonly #spreader: KeyRecordSpreader;
  readonly #found: Tables = {};
  readonly #startedAtMs: number;
  #intent: Intent | undefined;
  #cancel: Cancel | undefined;
  #stopped = false;

  constructor(options: TableLoopOptions) {
    const { environment, keys, store, logger } = options;
    this.#options = options;
    this.#startedAtMs = environment.clock.monotonicMs();
    this.#pool = new ConnectionPool(environment, keys);
    this.monitor = new Monitor(environment.clock, this.#pool);
    this.#publisher = new TablePublisher(environment.clock, this.#pool, logger);
    this.#spreader = new KeyRecordSpreader(environment.clock, this.#pool, logger);
    const host: TierHost = {
      clock: environment.clock,
      store,
      storedTables: () => this.#storedTables(),
      observe: (tier) => this.observe(tier),
      fetch: async ({ name, endpoint }, tier) => {
        const report = this.monitor.sightings().get(name)?.report;
        return endpoint && report && this.#publisher.fetch(endpoint.address, report, tier);
      },
      stored: (table, events) => this.#stored(table, events),
    };
    this.controllers = {
      index: new TierController('index', host),
      mds: new TierController('mds', host),
      osd: new TierController('osd', host),
    };
  }

  /** Must succeed before `steer`: a table that is merely unread must not be taken for missing. */
  async load(): Promise<void> {
    for (const tier of ROLES) await this.controllers[tier].load();
  }

  /** The first call starts the loop. */
  steer(intent: Intent): void {
    if (this.#stopped) return;
    this.#intent = intent;
    this.monitor.watch(intent.servers);
    this.#cancel ??= every(this.#options.environment.clock, POLL_MS, () => {
      this.monitor.tick(this.tables);
      void this.#pollAndUpdate(GATHER_MS);
    });
  }

  /** Polls now, and gives slow servers time to answer or to be seen not to. */
  refresh(): Promise<void> {
    return this.#pollAndUpdate(ANSWER_MS + 2 * POLL_MS);
  }

  observe(tier: Role): TierObservation {
    const storedTables = this.#storedTables();
    const spec = (this.#intent as Intent).specs[tier];
    return {
      spec: { ...spec, cluster: clusterIdOf(storedTables) ?? spec.cluster },
      table: this.tables[tier],
      servers: storedTables.servers,
      sightings: storedTables.sightings,
      silent: this.monitor.silent(),
      levels: this.levels(storedTables),
      ...(tier === 'mds' && { samples: this.samples }),
      wallMs: this.#options.environment.clock.wallMs(),
    };
  }

  levels(storedTables = this.#storedTables()): LevelPlan {
    return planLevels({ ...storedTables, maxFeatureLevel: this.#intent?.maxFeatureLevel });
  }

  /** The last report of each MDS that is not down. */
  metadataReports(): Report[] {
    const sightings = this.monitor.sightings();
    return (this.tables.mds?.members ?? []).flatMap(({ id, name, state }) => {
      const report = sightings.get(name)?.report;
      return state !== 'down' && report?.member === id ? [report] : [];
    });
  }

  stop(): void {
    this.#stopped = true;
    this.#cancel?.();
    this.#pool.close();
  }

  #storedTables(): StoredTables {
    const { servers, strays, lost } = this.#intent as Intent;
    const sightings = this.monitor.sightings();
    const waitedMs = this.#options.environment.clock.monotonicMs() - this.#startedAtMs;
    return { tables: this.tables, found: this.#found, servers, sightings, strays, lost, waitedMs };
  }

  async #pollAndUpdate(patienceMs: number): Promise<void> {
    await Promise.race([this.monitor.poll(), sleep(this.#options.environment.clock, patienceMs)]);
    if (this.#stopped || !this.#intent) return;
    void this.#spreader.spread(this.#intent.servers, this.monitor.sightings());
    this.#deliver();
    const { balancer } = this.#intent.specs.mds;
    const nowMs = this.#options.environment.clock.monotonicMs();
    if (balancer) this.samples = withSample(this.samples, this.metadataReports(), nowMs, balancer);
    await Promise.all(ROLES.map((tier) => this.controllers[tier].run()));
  }

  #stored(table: Table, events: PlanEvent[]): void {
    if (table.version < (this.tables[table.tier]?.version ?? 0)) return;
    this.tables[table.tier] = table;
    this.#deliver();
    for (const event of events) this.#options.record(event);
  }

  #deliver(): void {
    const sightings = this.monitor.sightings();
    for (const { name, endpoint } of this.#intent?.servers ?? []) {
      const sighting = sightings.get(name);
      if (endpoint && sighting?.answering)
        void this.#publisher.deliver(endpoint.address, sighting.report, this.tables);
    }
  }
}
