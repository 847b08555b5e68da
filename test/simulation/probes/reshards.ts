import { hasCode } from '../../../core/errors.ts';
import { Resharder } from '../cluster/resharder.ts';
import type { Probe } from './actors.ts';
import { CROWD } from './crowd.ts';

const ACTIONS = ['split', 'split', 'merge', 'move', 'move'] as const;

/**
 * Splits, merges and moves shards at random, several in a row, and far more often than a balancer
 * would.
 */
export const reshards =
  (hasCrowd: boolean): Probe =>
  async (actors) => {
    const { random, workload, cluster } = actors;
    const resharder = new Resharder(cluster);
    actors.repeat(resharder, 1000, async () => {
      const path =
        hasCrowd && random.chance(0.6) ? CROWD : random.pick(['', workload.favourite('directory')]);
      for (let count = random.integer(1, 3); count > 0; count--) {
        const [action, to] = [
          random.pick(ACTIONS),
          random.integer(0, cluster.shape.spec.slots.mds - 1),
        ];
        const done = await resharder
          .change(path, random.integer(0, 5), action, to)
          .catch((error) => {
            if (!hasCode(error, 'ETIMEDOUT')) throw error;
          });
        if (done) cluster.scheduler.note('resharder', `${action} in ${path}/, to slot ${to}`);
      }
    });
    return undefined;
  };
