import { equal, ok } from 'node:assert/strict';
import { writeRuns } from '../../../client/files/writing.ts';
import { commitRanges } from '../../../core/protocol/mds-operations.ts';
import { grantAt, readAsReleased, writeAsReleased } from '../cluster/direct.ts';
import { bytesOf, CELL_BYTES, cellsOf, HOLE, overwritten, showCells } from '../model/cells.ts';
import type { Probe } from './actors.ts';

const PATH = '/fragments';
const CELLS = 40;
/** Enough small chunks for the MDS to rewrite them. */
const BURST_WRITES = 9;
const MAX_OSD_DELAY_MS = 150;

/**
 * One client writes pieces all over a file in every way there is, and the MDS drains and compacts
 * them. The way from the MDSs to the OSDs is slow, so that further writes and faults land in the
 * midst of that. Another client must always read what was written last.
 */
export const compactedFile: Probe = async (actors) => {
  const { random, cluster } = actors;
  const [writer, reader] = await Promise.all([
    actors.connect('fragmenter'),
    actors.connect('proofreader'),
  ]);
  const handle = await writer.client.open(PATH, { write: true, create: true });
  const [file, fileToRead] = await Promise.all([grantAt(writer, PATH), grantAt(reader, PATH)]);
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

  const change = async (
    next: (content: string) => string,
    perform: () => Promise<void>,
  ): Promise<void> => {
    states.push(next(states[stored] as string));
    await perform();
    stored++;
  };

  const writeChunk = (): Promise<void> => {
    const at = random.integer(0, CELLS);
    const cells = newCells(random.integer(1, 3));
    return change(
      (content) => overwritten(content, at, cells),
      () => writeAsReleased(writer, file, at * CELL_BYTES, bytesOf(cells)),
    );
  };

  /** Some are few enough to be staged, and the others share a chunk. */
  const writeRanges = (): Promise<void> => {
    // Below that level they would not be one change.
    const count = writer.cluster.router.allows(commitRanges) ? random.pick([1, 2, 8]) : 1;
    let end = random.integer(0, CELLS / count);
    const ranges = Array.from({ length: count }, () => {
      const at = end + random.integer(1, 3);
      const cells = newCells(random.integer(1, 4));
      end = at + cells.length;
      return { at, cells };
    });
    const runs = ranges.map(({ at, cells }) => ({
      offset: at * CELL_BYTES,
      buffers: [bytesOf(cells)],
    }));
    return change(
      (before) =>
        ranges.reduce((content, { at, cells }) => overwritten(content, at, cells), before),
      () => writeRuns(writer.cluster, file, runs),
    );
  };

  const append = (): Promise<void> => {
    const cells = newCells(1);
    return change(
      (content) => content + cells,
      () => handle.append(bytesOf(cells)),
    );
  };

  const truncate = (): Promise<void> => {
    const length = random.integer(0, CELLS);
    return change(
      (content) => content.slice(0, length).padEnd(length, HOLE),
      () => handle.truncate(length * CELL_BYTES),
    );
  };

  const changes = [
    { weight: 4, make: writeChunk },
    { weight: 4, make: writeRanges },
    { weight: 1, make: append },
    { weight: 0.3, make: truncate },
  ];

  const read = async (): Promise<string> => cellsOf(await reader.client.readFile(PATH));

  const readWhole = async (): Promise<void> => {
    const oldest = stored;
    const content = await read();
    ok(states.includes(content, oldest), `${PATH} was never ${showCells(content)} during the read`);
  };

  const readPart = async (): Promise<void> => {
    const oldest = stored;
    const at = random.integer(0, CELLS);
    const cells = cellsOf(await readAsReleased(reader, fileToRead, at * CELL_BYTES));
    const isPart = (content: string): boolean =>
      cells === '' ? content.length <= at : content.startsWith(cells, at);
    ok(states.slice(oldest).some(isPart), `${PATH} never had ${showCells(cells)} at ${at}`);
  };

  for (let count = 0; count < BURST_WRITES; count++) await writeChunk();
  actors.repeat(writer, 300, () => random.weighted(changes).make());
  actors.repeat(reader, 1000, () => (random.chance(0.5) ? readWhole() : readPart()));
  return async () => {
    speedUp();
    equal(showCells(await read()), showCells(states[stored] as string), `${PATH} has lost a write`);
  };
};
