import type { FileHandle } from '../../../client/library/file-handle.ts';
import { bytesOf, CELL_BYTES, cellsOf, HOLE, showCells } from './cells.ts';
import { isDirectory, isWhiteout, type Node } from './file-system.ts';
import { OK, type Operation, succeeds } from './operation.ts';
import { at, type Behaviour, isFailure, lookUp, RESTART, walk } from './steps.ts';

/** The file at the path, which is made if it is missing. `exclusive` accepts no other. */
function* openOrCreate(path: string, number: number, cells: string, exclusive: boolean): Behaviour {
  const place = yield* walk(path);
  return yield at(place, (now, taken) => {
    if (taken) return exclusive ? 'EEXIST' : taken;
    now.state = now.state
      .withContent(`f${number}`, cells)
      .withName(place.directory, place.name, `f${number}`);
    return `f${number}`;
  });
}

/**
 * A call that has found a file cannot end in these. The search would try every order of the other
 * calls before it saw that.
 */
const foundNoFile = (outcome: string | undefined): boolean =>
  ['ENOENT', 'ENOTDIR', 'EISDIR', 'ENOTSUP'].includes(outcome ?? '');

function refusalToOpen(found: string): string | undefined {
  if (isFailure(found)) return found;
  if (isDirectory(found)) return 'EISDIR';
  return isWhiteout(found) ? 'ENOTSUP' : undefined;
}

/** The cells must fit inline; then the file never exists without them. */
export function create(path: string, number: number, cells: string): Operation {
  return {
    title: `create ${path} as f${number} ${showCells(cells)}`,
    changes: true,
    perform: (client) =>
      succeeds(client.writeFile(path, bytesOf(cells), { exclusive: true, mode: number })),
    *behave() {
      const file = yield* openOrCreate(path, number, cells, true);
      return isFailure(file) ? file : OK;
    },
  };
}

/** Opens a file, with a `number` also a new one, and changes it through the handle. */
function edit(
  title: string,
  path: string,
  number: number | undefined,
  perform: (handle: FileHandle) => Promise<void>,
  change: (content: string) => string,
): Operation {
  return {
    title: number === undefined ? title : `${title}, or to a new f${number}`,
    changes: true,
    async perform(client) {
      const handle = await client.open(path, {
        write: true,
        create: number !== undefined,
        mode: number,
      });
      return succeeds(perform(handle).finally(() => handle.close()));
    },
    *behave(outcome) {
      const file: Node = yield* number === undefined
        ? lookUp(path)
        : openOrCreate(path, number, '', false);
      const refusal = refusalToOpen(file);
      if (refusal) return refusal;
      if (foundNoFile(outcome)) return RESTART;
      return yield (now) => {
        // Only a client that was out of reach for seconds loses an open file, which a probe checks.
        if (outcome === 'ESTALE' && !now.state.isNamed(file)) return outcome;
        now.state = now.state.withContent(file, change(now.state.content(file) as string));
        return OK;
      };
    },
  };
}

export function append(path: string, cells: string, number?: number): Operation {
  const perform = (handle: FileHandle): Promise<void> => handle.append(bytesOf(cells));
  return edit(
    `append ${showCells(cells)} to ${path}`,
    path,
    number,
    perform,
    (content) => content + cells,
  );
}

export function write(path: string, cell: number, cells: string): Operation {
  return edit(
    `write ${showCells(cells)} at ${cell} to ${path}`,
    path,
    undefined,
    (handle) => handle.write(cell * CELL_BYTES, bytesOf(cells)),
    (content) =>
      content.slice(0, cell).padEnd(cell, HOLE) + cells + content.slice(cell + cells.length),
  );
}

export function truncate(path: string, length: number): Operation {
  return edit(
    `truncate ${path} to ${length}`,
    path,
    undefined,
    (handle) => handle.truncate(length * CELL_BYTES),
    (content) => content.slice(0, length).padEnd(length, HOLE),
  );
}

export function read(path: string): Operation {
  return {
    title: `read ${path}`,
    changes: false,
    perform: async (client) => showCells(cellsOf(await client.readFile(path))),
    *behave(outcome) {
      const file = yield* lookUp(path);
      const refusal = refusalToOpen(file);
      if (refusal) return refusal;
      if (foundNoFile(outcome)) return RESTART;
      return yield ({ state }) => showCells(state.content(file) as string);
    },
  };
}

/** A directory's counts are only as exact as a listing, so they are left to fsck. */
export function stat(path: string): Operation {
  return {
    title: `stat ${path}`,
    changes: false,
    async perform(client) {
      const { type, mode, size, nlink } = await client.stat(path);
      return type === 'directory'
        ? `d${mode}`
        : `${type === 'file' ? 'f' : 'w'}${mode} of ${size / CELL_BYTES} with ${nlink} names`;
    },
    *behave(outcome) {
      const node = yield* lookUp(path);
      if (isFailure(node) || isDirectory(node)) return node;
      if (outcome !== undefined && !outcome.startsWith(`${node} `)) return RESTART;
      return yield ({ state }) => {
        const names = state.parents(node).length;
        return names === 0
          ? RESTART
          : `${node} of ${state.content(node)?.length} with ${names} names`;
      };
    },
  };
}
