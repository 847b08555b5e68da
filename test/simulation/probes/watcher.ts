import type { History } from '../checks/history.ts';
import { read, stat } from '../model/file-operations.ts';
import type { Operation } from '../model/operation.ts';
import type { Probe } from './actors.ts';

const WATCHED = ['file', 'file', 'free', 'directory'] as const;

/**
 * Keeps a few answers cached, and asks for them again the moment that anybody's change returns: a
 * stale one then has no explanation in the history. Each has its own thread, so that the others go
 * on while it is cut off.
 */
export const watcher =
  (history: History): Probe =>
  async (actors) => {
    const { random, workload, cluster } = actors;
    const session = await actors.connect('watcher');
    const isHit = async (operation: Operation): Promise<boolean> => {
      const { nowMs } = cluster.scheduler;
      if (!(await history.perform(session, operation)))
        throw new Error(`${operation.title} got no answer in a minute`);
      return cluster.scheduler.nowMs === nowMs;
    };
    const glances = WATCHED.map((kind) => {
      let cached: Operation | undefined;
      let glancing: Promise<void> | undefined;
      const glance = async (operation: Operation): Promise<void> => {
        cached = undefined;
        if (await isHit(operation)) cached = operation;
      };
      actors.repeat(session, 900, async () => {
        await glancing;
        if (cached) return;
        const operation = (kind === 'file' && random.chance(0.6) ? read : stat)(
          workload.favourite(kind),
        );
        await isHit(operation);
        cached = operation;
      });
      return () => {
        if (cached) glancing = glance(cached).catch(cluster.scheduler.fail);
      };
    });
    history.onChange = () => {
      for (const glance of glances) glance();
    };
    return undefined;
  };
