import { requestsByOperation } from '../server/scrape.ts';
import type { Stage } from './mounts.ts';

export interface Calls {
  total: number;
  /** Says which they were. */
  text: string;
  of(operation: string): number;
}

/** The calls that all servers got, from anyone. */
export async function callsDuring(stage: Stage, work: () => Promise<unknown>): Promise<Calls> {
  const before = await requestsByOperation(await stage.rig.members());
  await work();
  const calls = [...(await requestsByOperation(await stage.rig.members()))]
    .map(([operation, count]) => ({ operation, count: count - (before.get(operation) ?? 0) }))
    .filter(({ count }) => count > 0)
    .sort((a, b) => b.count - a.count);
  return {
    total: calls.reduce((sum, { count }) => sum + count, 0),
    text: calls.map(({ operation, count }) => `${count} ${operation}`).join(', '),
    of: (name) => calls.find(({ operation }) => operation === name)?.count ?? 0,
  };
}
