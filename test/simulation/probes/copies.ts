import { equal, ok } from 'node:assert/strict';
import { changeSpace, readRange, truncate, writeRange } from '../../../client/files/contents.ts';
import { allowsSharing, copySome } from '../../../client/files/copying.ts';
import type { Session } from '../cluster/cluster.ts';
import { grantAt, readAsReleased, writeAsReleased } from '../cluster/direct.ts';
import { bytesOf, CELL_BYTES, cellsOf, HOLE, overwritten, showCells } from '../model/cells.ts';
import type { Probe } from './actors.ts';

const CELLS = 24;

interface Owned {
  path: string;
  owner: Session;
  /** Every content that it has had. */
  states: string[];
  /** Settles when the change that is under way, if any, is in `states`. */
  settled: Promise<unknown>;
}

/**
 * Each of three clients owns a file, in a directory of its own. It copies ranges of the others' files
 * into it, while they overwrite, clear and truncate them. A copy must have what its source had at
 * some moment during it, and no change to one file may ever show in another.
 */
export const sharedChunks: Probe = async (actors) => {
  const { random } = actors;
  let lastCell = 0;
  const newCells = (count: number): string =>
    Array.from({ length: count }, () => String.fromCharCode(++lastCell)).join('');

  const files: Owned[] = [];
  for (const name of ['first', 'second', 'third']) {
    const owner = await actors.connect(`${name}-copier`);
    const file = {
      path: `/${name}/copy`,
      owner,
      states: [newCells(CELLS)],
      settled: Promise.resolve(),
    };
    await owner.client.mkdir(`/${name}`);
    await owner.client.writeFile(file.path, bytesOf(file.states[0]));
    files.push(file);
  }

  async function work(own: Owned): Promise<() => Promise<void>> {
    const { owner, states, path } = own;
    const { cluster } = owner;
    const grants = await Promise.all(files.map((file) => grantAt(owner, file.path)));
    const file = grants[files.indexOf(own)];
    const content = (): string => states.at(-1) as string;
    const read = async (): Promise<string> =>
      cellsOf(await readRange(cluster, file, 0, 8 * CELLS * CELL_BYTES, 'none'));

    function change(perform: () => Promise<string>): Promise<unknown> {
      own.settled = perform().then((next) => states.push(next));
      return own.settled;
    }

    const write = () =>
      change(async () => {
        const at = random.integer(0, CELLS);
        const cells = newCells(random.integer(1, 8));
        if (random.chance(0.6)) await writeAsReleased(owner, file, at * CELL_BYTES, bytesOf(cells));
        else await writeRange(cluster, file, at * CELL_BYTES, bytesOf(cells));
        return overwritten(content(), at, cells);
      });

    const cut = () =>
      change(async () => {
        const length = random.pick([0, random.integer(0, CELLS)]);
        await truncate(cluster, file, length * CELL_BYTES);
        return content().slice(0, length).padEnd(length, HOLE);
      });

    const clear = () =>
      change(async () => {
        const [at, count] = [random.integer(0, CELLS), random.integer(1, 8)];
        const range = { offset: at * CELL_BYTES, length: count * CELL_BYTES };
        const grows = random.chance(0.5);
        await changeSpace(cluster, file, { ...range, clears: true, grows, needsRoom: grows });
        const cleared = overwritten(content(), at, HOLE.repeat(count));
        return grows ? cleared : cleared.slice(0, content().length);
      });

    async function copy(): Promise<void> {
      const source = random.pick(files.filter((other) => other !== own));
      const [from, to] = [random.integer(0, CELLS / 2), random.integer(0, CELLS / 2)];
      const oldest = source.states.length - 1;
      const before = content();
      let count = 0;
      await change(async () => {
        const bytes = await copySome(
          cluster,
          { file: grants[files.indexOf(source)], offset: from * CELL_BYTES },
          { file, offset: to * CELL_BYTES },
          random.integer(1, CELLS) * CELL_BYTES,
        );
        count = bytes / CELL_BYTES;
        return read();
      });
      await source.settled;
      const gives = (state: string): string =>
        count === 0 ? before : overwritten(before, to, state.slice(from, from + count));
      const possible = source.states.slice(oldest).map(gives);
      ok(possible.includes(content()), `${path} got ${showCells(content())} from ${source.path}`);
    }

    async function check(): Promise<void> {
      equal(showCells(await read()), showCells(content()), `${path} has changed by itself`);
      const start = cellsOf(await readAsReleased(owner, file, 0));
      ok(content().startsWith(start), `the first release reads ${showCells(start)} in ${path}`);
    }

    const steps = [
      { weight: 3, take: write },
      { weight: 0.7, take: cut },
      { weight: 2, take: check },
      { weight: 1, take: clear, shares: true },
      { weight: 5, take: copy, shares: true },
    ];
    actors.repeat(owner, 300, () =>
      random.weighted(steps.filter(({ shares }) => !shares || allowsSharing(cluster))).take(),
    );
    return check;
  }

  const checks = await Promise.all(files.map(work));
  return async () => {
    for (const check of checks) await check();
  };
};
