import type { Role } from '../../core/cluster/table.ts';
import type { SimulatedCluster } from './cluster/cluster.ts';
import type { Pod } from './cluster/pod.ts';
import type { Random } from './engine/random.ts';
import type { Workload } from './workload.ts';

export interface Target {
  cluster: SimulatedCluster;
  workload: Workload;
  random: Random;
  /** The server to strike, for the faults that strike one. */
  pod: Pod;
}

/** Returns the function that ends it, if it lasts. */
type Strike = (target: Target) => (() => void) | undefined;

const MAX_REPLICAS = 4;

const all =
  (ends: (() => void)[]): (() => void) =>
  () => {
    for (const end of ends) end();
  };

const tierOf = ({ cluster, pod }: Target): Pod[] =>
  [...cluster.pods.values()].filter(({ place }) => place.role === pod.place.role);

/** Cuts the pod off from some machines, in one direction or both. */
function cut({ cluster, pod, random }: Target, isOther: (machine: string) => boolean): () => void {
  const [outward, inward] = random.pick([
    [true, true],
    [true, false],
    [false, true],
  ]);
  return cluster.network.obstruct({
    applies: (from, to) =>
      Boolean(
        (outward && from === pod.name && isOther(to)) ||
          (inward && to === pod.name && isOther(from)),
      ),
  });
}

/** Unlike a crash, it tells nobody: connections just fall silent. */
function losePower({ cluster }: Target, pod: Pod): () => void {
  const lift = cluster.network.obstruct({ applies: (from) => from === pod.name });
  return all([pod.crash(), lift]);
}

function rescale({ cluster }: Target, replicas: Partial<Record<Role, number>>): undefined {
  cluster.shape = { ...cluster.shape, replicas: { ...cluster.shape.replicas, ...replicas } };
}

export const FAULTS: { name: string; weight: number; strike: Strike }[] = [
  { name: 'crash', weight: 5, strike: ({ pod }) => pod.crash() },
  { name: 'power loss', weight: 2, strike: (target) => losePower(target, target.pod) },
  {
    name: 'power loss in the whole tier',
    weight: 2,
    strike: (target) => all(tierOf(target).map((pod) => losePower(target, pod))),
  },
  { name: 'graceful restart', weight: 2, strike: ({ pod }) => void pod.terminate() },
  { name: 'pause', weight: 3, strike: ({ pod }) => pod.process?.pause() },
  { name: 'cut off from all', weight: 1, strike: (target) => cut(target, () => true) },
  {
    name: 'cut off from all but clients',
    weight: 3,
    strike: (to) => cut(to, (name) => !name.startsWith('client')),
  },
  {
    name: 'cut off from the operator',
    weight: 2,
    strike: (target) => cut(target, (name) => name === 'operator'),
  },
  {
    name: 'cut off from some',
    weight: 3,
    strike(target) {
      const others = [...target.cluster.machines.keys()].filter(() => target.random.chance(0.4));
      return cut(target, (name) => others.includes(name));
    },
  },
  {
    name: 'slow network',
    weight: 2,
    strike: ({ cluster, pod, random }) =>
      cluster.network.obstruct({
        applies: (from, to) => from === pod.name || to === pod.name,
        delayMs: random.pick([30, 300, 1500]),
      }),
  },
  {
    name: 'dropped connections',
    weight: 3,
    strike: ({ cluster, pod, random }) =>
      void cluster.network.reset(
        (at, from) => (at === pod.name || from === pod.name) && random.chance(0.5),
      ),
  },
  {
    name: 'requests that arrive after their retries',
    weight: 2,
    strike({ cluster: { network, scheduler }, pod, random }) {
      const lift = network.obstruct({
        applies: (_, to) => to === pod.name,
        onlyOpenConnections: true,
      });
      scheduler.after(random.between(1, 30), () => network.reset((_, from) => from === pod.name));
      return lift;
    },
  },
  {
    name: 'slow disk',
    weight: 2,
    strike({ pod: { volume }, random }) {
      volume.slownessMs = random.pick([50, 500]);
      return () => {
        volume.slownessMs = 0;
      };
    },
  },
  {
    name: 'wall clock jump',
    weight: 0.5,
    strike: ({ cluster, pod }) => void cluster.setWallClock(pod.machine),
  },
  {
    name: 'replaced volume',
    weight: 2,
    strike(target) {
      if (target.pod.isExpendable()) target.pod.replaceVolume();
      return target.pod.crash();
    },
  },
  {
    name: 'replaced volume, while the old process runs on',
    weight: 1,
    strike(target) {
      const old = target.pod.isExpendable() ? target.pod.abandon() : undefined;
      return () => old?.kill();
    },
  },
  {
    name: 'scaling',
    weight: 3,
    strike(target) {
      const { cluster, pod, random } = target;
      const fewest = cluster.shape.spec.copies;
      const now = cluster.shape.replicas[pod.place.role];
      const grows = now === fewest || (now < MAX_REPLICAS && random.chance(0.5));
      return rescale(target, { [pod.place.role]: now + (grows ? 1 : -1) });
    },
  },
  {
    name: 'another number of copies',
    weight: 0.5,
    strike({ cluster, random }) {
      const { spec, replicas } = cluster.shape;
      const copies = random.integer(1, Math.min(3, ...Object.values(replicas)));
      cluster.shape = { ...cluster.shape, spec: { ...spec, copies, minCopies: undefined } };
      return undefined;
    },
  },
  {
    name: 'operator crash',
    weight: 2,
    strike({ cluster }) {
      cluster.operator.process.kill();
      return () => void (cluster.operator.process.alive || cluster.startOperator());
    },
  },
  {
    name: 'operator pause',
    weight: 0.5,
    strike: ({ cluster }) => cluster.operator.process.pause(),
  },
  {
    name: 'a deposed operator that goes on for a while',
    weight: 1,
    strike({ cluster, random }) {
      const { process } = cluster.operator;
      cluster.scheduler.after(random.between(0, 2000), process.pause());
      cluster.startOperator();
      return () => process.kill();
    },
  },
  {
    name: 'API server errors',
    weight: 1,
    strike({ cluster: { api } }) {
      api.outages++;
      return () => api.outages--;
    },
  },
  {
    name: 'client crash',
    weight: 1.5,
    strike: ({ workload, random }) =>
      void (workload.mayLoseOutcome() && random.pick([...workload.sessions])?.process.kill()),
  },
];
