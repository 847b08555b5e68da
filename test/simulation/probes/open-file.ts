import { equal } from 'node:assert/strict';
import type { FileHandle } from '../../../client/library/file-handle.ts';
import { renewSession, SESSION_LEASE_MS } from '../../../core/protocol/session-operations.ts';
import { hasten } from '../cluster/hasten.ts';
import { bytesOf, cellsOf } from '../model/cells.ts';
import type { Probe } from './actors.ts';

const FILES = 3;
/** Too large to be inline. */
const CELLS = 'VWXYZ';

/**
 * One client opens files, and another removes each at once. They must last as long as the first
 * one's session.
 */
export const openFiles: Probe = async (actors) => {
  const [keeper, remover] = await Promise.all([
    actors.connect('keeper'),
    actors.connect('remover'),
  ]);
  const paths = Array.from({ length: FILES }, (_, at) => `/kept-${at}`);
  await Promise.all(paths.map((path) => remover.client.writeFile(path, bytesOf(CELLS))));
  const session = await keeper.cluster.session.id();
  const handles: FileHandle[] = [];
  actors.repeat(keeper, 1500, async () => {
    const path = actors.random.chance(0.5) && paths.pop();
    if (!path) return;
    handles.push(await keeper.client.open(path));
    await remover.client.unlink(path);
  });
  return async () => {
    await hasten(actors.cluster, 1.5 * SESSION_LEASE_MS);
    if (!(await keeper.cluster.call(renewSession, { session }))) return;
    for (const handle of handles) equal(cellsOf(await handle.read(0, 1e6)), CELLS);
  };
};
