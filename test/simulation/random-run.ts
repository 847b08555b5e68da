import { INITIAL_LEVEL } from '../../core/cluster/feature-level.ts';
import { checkAftermath } from './checks/aftermath.ts';
import { History } from './checks/history.ts';
import { CLIENT_FAULTS } from './client-faults.ts';
import { type Shape, SimulatedCluster } from './cluster/cluster.ts';
import type { Random } from './engine/random.ts';
import type { Scheduler } from './engine/scheduler.ts';
import { FAULTS } from './faults.ts';
import { Actors } from './probes/actors.ts';
import { THEMES, themed } from './probes/choice.ts';
import { checkLevelReached, upgradeAtRandom } from './upgrade.ts';
import { Workload } from './workload.ts';

/** Too short to be noticed, about as long as a lease, and long enough for a failover. */
const DURATIONS_MS = [30, 300, 2500, 4500];
const UPGRADE_CHANCE = 0.2;

export function randomShape(random: Random): Shape {
  const copies = random.pick([1, 2, 2, 2, 3, 3]);
  const spare = (chance: number): number =>
    copies + Number(random.chance(copies === 3 ? chance / 2 : chance));
  return {
    spec: {
      copies,
      minCopies: random.chance(0.3) ? random.integer(1, copies) : undefined,
      slots: { mds: random.integer(2, 5), osd: random.integer(1, 2) },
      repairAfterSeconds: random.pick([0, 1, 300]),
      // The slow rate draws moves out, so that writes and faults meet them.
      moveBytesPerSecond: random.pick([200_000, 64_000_000]),
    },
    replicas: { index: spare(0.2), mds: spare(0.8), osd: spare(0.3) },
    stages: random.chance(0.5),
    scrubIntervalMs: random.chance(0.2) ? 2000 : undefined,
  };
}

/**
 * Strikes while calls are in flight, often just as a table changes. Resolves once every fault has
 * ended.
 */
export async function wreak(cluster: SimulatedCluster, workload: Workload): Promise<void> {
  const { scheduler, api } = cluster;
  const { random } = scheduler;
  const faults = [...FAULTS, ...CLIENT_FAULTS].map((fault) => ({
    ...fault,
    weight: fault.weight * random.pick([0.2, 1, 3]),
  }));
  // Faults that meet in one tier find more than faults that are spread out.
  const focus = random.pick(['index', 'mds', 'mds', 'osd']);
  const lasting: Promise<void>[] = [];
  let swapped = (): void => {};
  const onSwap = (): void => {
    if (random.chance(0.3)) workload.stir(2);
    swapped();
  };
  api.watchers.add(onSwap);

  for (let count = random.integer(3, 7); count > 0; count--) {
    await new Promise<void>((resolve) => {
      swapped = random.chance(0.5) ? resolve : () => {};
      scheduler.after(random.between(0, random.pick([100, 1000, 3500])), resolve);
    });
    workload.stir(3);
    await scheduler.sleep(random.between(0, 25));
    const pods = [...cluster.pods.values()].filter(({ instance }) => instance);
    const focused = pods.filter(({ place }) => place.role === focus);
    const pod = random.pick(random.chance(0.75) ? focused : pods);
    const { name, strike } = random.weighted(faults);
    scheduler.note('fault', `${name} (${pod.name})`);
    const end = strike({ cluster, workload, random, pod });
    if (!end) continue;
    const ending = scheduler
      .sleep(random.pick(DURATIONS_MS) * random.between(0.7, 1.3))
      .then(() => {
        scheduler.note('fault', `end of ${name} (${pod.name})`);
        end();
        workload.stir(1);
      });
    lasting.push(ending);
  }
  await Promise.all(lasting);
  api.watchers.delete(onSwap);
}

/**
 * A random cluster under a random workload and random faults, and then the calm in which it must
 * recover.
 */
export async function randomRun(scheduler: Scheduler): Promise<void> {
  const { random } = scheduler;
  const theme = random.weighted(THEMES);
  const cluster = new SimulatedCluster(scheduler, themed(randomShape(random), theme, random));
  scheduler.note('theme', theme.name);
  scheduler.note('shape', JSON.stringify(cluster.shape));
  const upgrades = random.chance(UPGRADE_CHANCE);
  if (upgrades) cluster.supportedLevel = INITIAL_LEVEL;
  await cluster.converge();
  const history = new History(scheduler);
  const workload = new Workload(cluster, history, !theme.hasWorkload);
  const actors = new Actors(cluster, workload);
  const lastChecks = await Promise.all(theme.probes(history).map((probe) => probe(actors)));
  await Promise.all([wreak(cluster, workload), upgrades && upgradeAtRandom(cluster)]);
  await actors.stop();
  await cluster.converge();
  for (const check of lastChecks) await check?.();
  await checkAftermath(cluster, history);
  checkLevelReached(cluster);
}
