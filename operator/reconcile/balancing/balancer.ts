import { directoryHeats } from '../../../core/cluster/heat.ts';
import { ROLES, type Table } from '../../../core/cluster/table.ts';
import { messageOf } from '../../../core/errors.ts';
import {
  type DescribedDirectory,
  describeDirectories,
} from '../../../core/protocol/placement-operations.ts';
import { Router } from '../../../core/routing/router.ts';
import { TableCache } from '../../../core/routing/table-cache.ts';
import { ConnectionPool } from '../../../core/wire/pool.ts';
import type { Pool } from '../../api/resources.ts';
import { planScale, type Scale } from '../../plan/load/autoscale.ts';
import { Pressure } from '../../plan/load/load-shares.ts';
import type { Scene } from '../../plan/load/shards.ts';
import type { World } from '../../plan/observed-state.ts';
import { destinationOf } from '../../plan/placement/layout.ts';
import { planTier } from '../../plan/table/tier.ts';
import { sum } from '../../plan/totals.ts';
import type { TableLoop, TableLoopOptions } from '../tables/table-loop.ts';
import { PinResolver } from './pin-resolver.ts';
import { Recommender } from './recommender.ts';
import { Resharder } from './resharder.ts';

const CALL_MS = 10_000;
const ADVICE_MS = 2000;

/**
 * The part of balancing that changes no table: resharding, resolving pins, autoscaling and
 * recommendations. It has its own connections, and nothing waits for it.
 */
export class Balancer {
  readonly pins: PinResolver;
  readonly #options: TableLoopOptions;
  readonly #loop: TableLoop;
  readonly #pool: ConnectionPool;
  readonly #router: Router;
  readonly #recommender: Recommender;
  readonly #resharder: Resharder;
  readonly #running = new Set<string>();
  #scales = new Map<string, Scale>();
  #advisedAtMs = Number.NEGATIVE_INFINITY;
  #stopped = false;

  constructor(options: TableLoopOptions, loop: TableLoop) {
    const { environment, keys, record } = options;
    this.#options = options;
    this.#loop = loop;
    this.#pool = new ConnectionPool(environment, keys);
    this.#router = new Router(
      environment,
      this.#pool,
      new TableCache(environment, this.#pool, []),
      CALL_MS,
    );
    this.#recommender = new Recommender(environment.clock, record);
    this.#resharder = new Resharder(environment.clock, this.#router, this.#recommender, record);
    this.pins = new PinResolver(this.#router);
  }

  /**
   * The observed state with the sizes that autoscaling chose in the pools' specs. They are never
   * written there.
   */
  scaled(world: World): World {
    const before = this.#scales;
    this.#scales = new Map();
    const pools = world.pools.map((pool) => {
      const replicas = this.#scale(world, pool, before.get(pool.metadata.uid));
      return { ...pool, spec: { ...pool.spec, replicas } };
    });
    return { ...world, pools };
  }

  /** Starts whatever is due, and does not wait for it. */
  tend({ cluster }: World): void {
    const { tables } = this.#loop;
    if (this.#stopped || !tables.mds || !tables.index) return;
    for (const table of Object.values(tables)) this.#router.tables.offer(table);
    this.#start('pins', () => this.pins.resolve(cluster.spec.pins ?? []));
    this.#start('shards', () =>
      this.#resharder.run(this.#scene(cluster.spec.balancer, tables.mds as Table)),
    );
    if (cluster.spec.balancer.mode === 'Recommend') this.#recommend();
  }

  describe(directories: number[]): Promise<(DescribedDirectory | null)[]> {
    return this.#router.call(describeDirectories, { directories });
  }

  /** Plans as if it were active, and throws the tables away. */
  #recommend(): void {
    const nowMs = this.#options.environment.clock.monotonicMs();
    if (nowMs - this.#advisedAtMs < ADVICE_MS) return;
    this.#advisedAtMs = nowMs;
    for (const tier of ROLES) {
      const observation = this.#loop.observe(tier);
      const { spec } = observation;
      if (!spec.balancer) continue;
      const plan = planTier({
        ...observation,
        spec: { ...spec, balancer: { ...spec.balancer, mode: 'Active' } },
      });
      for (const event of plan?.events ?? [])
        if (event.figures && event.reason !== 'ReadersRemoved')
          this.#recommender.recommend(spec.balancer, event);
    }
  }

  stop(): void {
    this.#stopped = true;
    this.#router.close();
    this.#pool.close();
  }

  #start(name: string, task: () => Promise<void>): void {
    if (this.#running.has(name)) return;
    this.#running.add(name);
    task()
      .catch((error) =>
        this.#options.logger.debug(
          { task: name, reason: messageOf(error) },
          'balancing is put off',
        ),
      )
      .finally(() => this.#running.delete(name));
  }

  #scene(spec: Scene['spec'], table: Table): Scene {
    const reports = this.#loop.metadataReports();
    const primaries = table.slots.map(
      (slot) => (slot.leaving ? destinationOf(slot) : slot).primary,
    );
    const primaryOf = (slot: number): string => primaries[slot] as string;
    return {
      spec,
      table,
      heats: directoryHeats(reports),
      pressure: new Pressure(this.#loop.samples, table.members, primaryOf, spec),
      requestsPerSecond: sum(reports.map(({ load }) => load.requestsPerSecond)),
    };
  }

  #scale({ cluster }: World, { metadata, spec }: Pool, before: Scale | undefined): number {
    const table = this.#loop.tables.mds;
    if (!spec.autoscale || !table) return spec.replicas;
    const sightings = this.#loop.monitor.sightings();
    const load = {
      pool: metadata.name,
      minReplicas: spec.replicas,
      spec: spec.autoscale,
      table,
      sightings,
    };
    let { scale, due } = planScale(before, load, this.#options.environment.clock.monotonicMs());
    if (due && cluster.spec.balancer.mode === 'Active') {
      scale = { replicas: due.replicas };
      this.#options.record(due.event);
    } else if (due) {
      this.#recommender.recommend(cluster.spec.balancer, due.event);
      scale = { replicas: scale.replicas };
    }
    this.#scales.set(metadata.uid, scale);
    return scale.replicas;
  }
}
