import { equal, ok } from 'node:assert/strict';
import { bytesOf, CELL_BYTES, cellsOf, HOLE, showCells } from '../model/cells.ts';
import type { Probe } from './actors.ts';

const PATH = '/fragments';
const CELLS = 40;
/** Enough small chunks for the MDS to rewrite them. */
const BURST_WRITES = 9;
const MAX_OSD_DELAY_MS = 150;

/**
 * One client writes small pieces all over a file, which the MDS compacts. The way from the MDSs to
 * the OSDs is slow, so that further writes and faults land in the midst of that. Another client must
 * always read what was written last.
 */
export const compactedFile: Probe = async (actors) => {
  const { random, cluster } = actors;
  const [writer, reader] = await Promise.all([
    actors.connect('fragmenter'),
    actors.connect('proofreader'),
  ]);
  const handle = await writer.client.open(PATH, { write: true, create: true });
  const roleOf = (machine: string): string | undefined => cluster.pods.get(machine)?.place.role;
  const speedUp = cluster.network.obstruct({
    applies: (from, to) => roleOf(from) === 'mds' && roleOf(to) === 'osd',
    delayMs: MAX_OSD_DELAY_MS,
  });
  /** Every state that the file has had, and last the one that a write under way will give it. */
  const states = [''];
  let stored = 0;
  let lastCell = 0;

  const newCells = (count: number): string =>
    Array.from({ length: count }, () => String.fromCharCode(++lastCell)).join('');

  const change = async (next: string, perform: () => Promise<void>): Promise<void> => {
    states.push(next);
    await perform();
    stored++;
  };

  const changeAtRandom = (): Promise<void> => {
    const content = states[stored] as string;
    const at = random.integer(0, CELLS);
    const head = content.slice(0, at).padEnd(at, HOLE);
    if (random.chance(0.03)) return change(head, () => handle.truncate(at * CELL_BYTES));
    const cells = newCells(random.integer(1, 3));
    return change(head + cells + content.slice(at + cells.length), () =>
      handle.write(at * CELL_BYTES, bytesOf(cells)),
    );
  };

  const read = async (): Promise<string> => cellsOf(await reader.client.readFile(PATH));

  for (let count = 0; count < BURST_WRITES; count++) await changeAtRandom();
  actors.repeat(writer, 300, changeAtRandom);
  actors.repeat(reader, 1500, async () => {
    const oldest = stored;
    const content = await read();
    ok(states.includes(content, oldest), `${PATH} was never ${showCells(content)} during the read`);
  });
  return async () => {
    speedUp();
    equal(showCells(await read()), showCells(states[stored] as string), `${PATH} has lost a write`);
  };
};
