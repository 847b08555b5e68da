import {
  clusterLevelOf,
  INITIAL_LEVEL,
  requiredLevelOf,
  SUPPORTED_LEVEL,
} from '../../core/cluster/feature-level.ts';
import type { SimulatedCluster } from './cluster/cluster.ts';
import type { Pod } from './cluster/pod.ts';

const RAISE_MS = 2000;

/**
 * Upgrades a cluster of old servers in a random order, and rolls some back for a while: at any
 * time, and most of all just as the operator requires the new level. In the end all are upgraded.
 */
export async function upgradeAtRandom(cluster: SimulatedCluster): Promise<void> {
  const { scheduler, api, pods } = cluster;
  const { random } = scheduler;
  const rollbacks: Promise<void>[] = [];
  const restartWith = (pod: Pod, level: number): void => {
    scheduler.note('upgrade', `${pod.name} gets code of level ${level}`);
    pod.supportedLevel = level;
    if (random.chance(0.5) || !pod.terminate()) scheduler.after(random.between(0, 50), pod.crash());
  };
  const rollBack = async (): Promise<void> => {
    const pod = random.pick([...pods.values()]);
    restartWith(pod, INITIAL_LEVEL);
    await scheduler.sleep(random.pick([300, 3000]));
    restartWith(pod, SUPPORTED_LEVEL);
  };

  let required = false;
  const noticeRequirement = (): void => {
    if (required || Object.values(api.tables).every((it) => requiredLevelOf(it) === INITIAL_LEVEL))
      return;
    required = true;
    if (random.chance(0.7)) rollbacks.push(rollBack());
  };
  api.watchers.add(noticeRequirement);

  cluster.supportedLevel = SUPPORTED_LEVEL;
  for (;;) {
    const old = [...pods.values()].filter(({ supportedLevel }) => supportedLevel < SUPPORTED_LEVEL);
    if (old.length === 0) break;
    await scheduler.sleep(random.between(0, random.pick([100, 1000])));
    restartWith(random.pick(old), SUPPORTED_LEVEL);
    if (random.chance(0.1)) rollbacks.push(rollBack());
  }
  await scheduler.sleep(RAISE_MS);
  api.watchers.delete(noticeRequirement);
  if (random.chance(0.3)) rollbacks.push(rollBack());
  await Promise.all(rollbacks);
}

/** For a cluster that has converged, with new code everywhere. */
export function checkLevelReached({ api }: SimulatedCluster): void {
  const level = clusterLevelOf(api.tables);
  if (level !== SUPPORTED_LEVEL) throw new Error(`the feature level has stayed at ${level}`);
}
