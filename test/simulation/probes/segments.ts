import { equal } from 'node:assert/strict';
import type { Pod } from '../cluster/pod.ts';
import { bytesOf, CELL_BYTES, cellsOf } from '../model/cells.ts';
import type { Actors, Probe } from './actors.ts';

const FILES = 3;
const INLINE_CELLS = 4;
/** Each is a chunk of its own. Too few for the MDS to rewrite the file. */
const CHUNK_CELLS = 4;
/** On a slow disk, deletions and reads fall into the midst of a compaction. */
const SLOWNESS_MS = [0, 30, 100];
const MAX_CRASHES = 4;
const CRASH_CHANCES = { append: 0.02, remove: 0.6 };

/** Random faults seldom meet a step that takes a millisecond. Returns the function that ends it. */
function crashInSegmentChanges({ cluster, random }: Actors): () => void {
  const { scheduler } = cluster;
  let crashes = 0;
  const crash = (pod: Pod): void => {
    scheduler.note('fault', `crash as a segment changes (${pod.name})`);
    scheduler.after(random.pick([30, 300]), pod.crash());
  };
  const osds = [...cluster.pods.values()].filter(({ place }) => place.role === 'osd');
  for (const pod of osds) {
    pod.volume.slownessMs = random.pick(SLOWNESS_MS);
    pod.volume.onSegmentChange = (change) => {
      if (crashes >= MAX_CRASHES || !random.chance(CRASH_CHANCES[change])) return;
      crashes++;
      scheduler.after(random.between(0, 2 + pod.volume.slownessMs), () => crash(pod));
    };
  }
  return () => {
    crashes = MAX_CRASHES;
  };
}

/**
 * A client overwrites single chunks of its files, so that live and dead ones lie side by side and
 * the OSDs keep compacting. It must always read what it wrote.
 */
export const churnedSegments: Probe = async (actors) => {
  const { random } = actors;
  const writer = await actors.connect('churner');
  let lastCell = 0x100;
  const files = await Promise.all(
    Array.from({ length: FILES }, async (_, at) => {
      const path = `/churned-${at}`;
      const cells = Array<string>(INLINE_CELLS).fill('i');
      await writer.client.writeFile(path, bytesOf(cells.join('')));
      return { path, cells };
    }),
  );
  type File = (typeof files)[number];
  const overwrite = async ({ path, cells }: File): Promise<void> => {
    const at = Math.min(cells.length, INLINE_CELLS + random.integer(0, CHUNK_CELLS - 1));
    const cell = String.fromCharCode(++lastCell);
    const handle = await writer.client.open(path, { write: true });
    await handle.write(at * CELL_BYTES, bytesOf(cell)).finally(() => handle.close());
    cells[at] = cell;
  };
  const check = async ({ path, cells }: File): Promise<void> =>
    equal(cellsOf(await writer.client.readFile(path)), cells.join(''));

  const stopCrashes = crashInSegmentChanges(actors);
  actors.repeat(writer, 200, async () => {
    await Promise.all(files.map(overwrite));
    await check(random.pick(files));
  });
  return async () => {
    stopCrashes();
    for (const file of files) await check(file);
  };
};
