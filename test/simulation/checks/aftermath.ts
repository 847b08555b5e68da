import type { Session, SimulatedCluster } from '../cluster/cluster.ts';
import { read, stat } from '../model/file-operations.ts';
import { list } from '../model/name-operations.ts';
import type { History } from './history.ts';
import { findViolation } from './linearizable.ts';
import { checkStorage } from './storage.ts';

/**
 * Puts all that the file system holds into the history, so that a lost or doubled write has no
 * explanation.
 */
async function readBack(history: History, session: Session, directory: string): Promise<void> {
  const perform = async (operation: Parameters<History['perform']>[1]): Promise<string> => {
    const outcome = await history.perform(session, operation);
    if (outcome === undefined)
      throw new Error(`${operation.title} got no answer from a converged cluster`);
    return outcome;
  };
  const entries = /^has (.+)/.exec(await perform(list(directory)))?.[1]?.split(',') ?? [];
  for (const entry of entries) {
    const path = `${directory}/${entry[0]}`;
    await perform(stat(path));
    await (entry.endsWith('/') ? readBack(history, session, path) : perform(read(path)));
  }
}

/** What must hold once the faults have stopped. */
export async function checkAftermath(cluster: SimulatedCluster, history: History): Promise<void> {
  await cluster.converge();
  const session = await cluster.connect('inspector');
  await readBack(history, session, '');
  const violation = findViolation(history.calls);
  if (violation) throw new Error(violation);
  await checkStorage(cluster, session);
}
