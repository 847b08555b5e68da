import { expect, test } from 'vitest';
import { checkAftermath } from './checks/aftermath.ts';
import { History } from './checks/history.ts';
import { SimulatedCluster } from './cluster/cluster.ts';
import type { Scheduler } from './engine/scheduler.ts';
import { randomShape, wreak } from './random-run.ts';
import { simulate, throwIfFailed } from './simulate.ts';
import { Workload } from './workload.ts';

const [FIRST, LAST] = (process.env.DIRPATH_SEEDS ?? '1-30').split('-').map(Number);
const SEEDS = Array.from({ length: (LAST ?? FIRST) - FIRST + 1 }, (_, at) => FIRST + at);

/**
 * Nodes are lost for good, or come back at about the time when the operator gives them up, and
 * users delete claims. A node that has the last copy of a slot always comes back.
 */
async function loseNodes(cluster: SimulatedCluster): Promise<void> {
  const { scheduler } = cluster;
  const { random } = scheduler;
  const role = random.pick(['index', 'mds', 'osd']);
  const returns: Promise<void>[] = [];
  for (let count = random.integer(1, 3); count > 0; count--) {
    await scheduler.sleep(random.between(0, random.pick([100, 5000])));
    const pods = [...cluster.pods.values()].filter((pod) => pod.instance && !pod.isLost);
    const inTier = pods.filter(({ place }) => place.role === role);
    const pod = random.pick(inTier.length > 0 ? inTier : pods);
    const fate = random.pick(['returns', 'returns', 'is destroyed', 'has its claim deleted']);
    scheduler.note('fault', `${pod.name} ${fate}`);
    if (fate === 'has its claim deleted') {
      pod.claimDeleted = true;
      continue;
    }
    const regain = pod.loseNode();
    if (fate === 'is destroyed' && pod.isExpendable()) cluster.lostMembers.add(pod.volume.member);
    else returns.push(scheduler.sleep(random.between(1000, 12_000)).then(regain));
  }
  await Promise.all(returns);
}

async function run(scheduler: Scheduler): Promise<void> {
  const { random } = scheduler;
  const shape = randomShape(random);
  shape.spec.repairAfterSeconds = random.pick([0, 3]);
  shape.spec.replaceAfterSeconds = random.pick([0, 3, 6]);
  // So low that moves must wait after the first few tables.
  shape.tableBytesPerSecond = random.pick([undefined, 300]);
  scheduler.note('shape', JSON.stringify(shape));
  const cluster = new SimulatedCluster(scheduler, shape);
  await cluster.converge();
  const history = new History(scheduler);
  const workload = new Workload(cluster, history, false);
  await Promise.all([wreak(cluster, workload), loseNodes(cluster)]);
  await workload.stop();
  await checkAftermath(cluster, history);
  const running = [...cluster.pods.values()].filter((pod) => pod.instance && !pod.isLost);
  const { index, mds, osd } = cluster.shape.replicas;
  expect(running).toHaveLength(index + mds + osd);
}

test.each(SEEDS)(
  'seed %i: lost nodes heal among other faults, and no write is lost',
  async (seed) => {
    throwIfFailed(await simulate(seed, run));
  },
);
