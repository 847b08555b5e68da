import { displayName } from '../../core/display.ts';
import { ROOT_DIRECTORY } from '../../core/filesystem/placement.ts';
import { MAX_DEPTH, NEW_ROOT } from '../index/tree.ts';
import { type FsckSource, INDEX, readRow } from '../inspection/source.ts';
import { childKeyAt } from '../schema/key-parts.ts';
import { CHILD_ROW, PARENT_ROW, ROOT_ROW } from '../schema/rows.ts';
import type { DirectoryRow, Place } from '../schema/values.ts';

export async function readPlace(source: FsckSource, directory: number): Promise<Place | undefined> {
  const row = await readRow(source, INDEX, PARENT_ROW.key(directory));
  return row ? PARENT_ROW.decode(row) : undefined;
}

export async function readDirectory(
  source: FsckSource,
  id: number,
): Promise<DirectoryRow | undefined> {
  const place = await readPlace(source, id);
  const key = id === ROOT_DIRECTORY ? ROOT_ROW.key() : place && childKeyAt(place);
  const row = key && (await readRow(source, INDEX, key));
  return row ? CHILD_ROW.decode(row) : id === ROOT_DIRECTORY ? NEW_ROOT : undefined;
}

/**
 * Spells out paths for one batch of suspects. Below a directory that the index lacks, they start
 * with its id.
 */
export class Paths {
  readonly #source: FsckSource;
  readonly #places = new Map<number, Place | undefined>();

  constructor(source: FsckSource) {
    this.#source = source;
  }

  /** For the directories that only their parent's entry names. */
  assume(directory: number, place: Place): void {
    this.#places.set(directory, place);
  }

  async of(parent: number, name: Buffer): Promise<string> {
    let path = `/${displayName(name)}`;
    for (let at = parent, depth = 0; at !== ROOT_DIRECTORY; depth++) {
      if (!this.#places.has(at)) this.#places.set(at, await readPlace(this.#source, at));
      const place = this.#places.get(at);
      if (!place || depth === MAX_DEPTH) return `(directory ${at})${path}`;
      path = `/${displayName(place.name)}${path}`;
      at = place.parent;
    }
    return path;
  }
}
