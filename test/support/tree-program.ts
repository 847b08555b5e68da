// A random program of ordinary changes to a tree, which remembers every state that it passes
// through.
import { crc32 } from 'node:zlib';
import type { DirPathClient } from '../../client/index.ts';
import { INLINE_BYTES } from '../../core/limits.ts';

/**
 * Each is atomic on a local disk, as far as a closed file shows. Paths are below the program's
 * root.
 */
export type Step =
  | { kind: 'mkdir' | 'create' | 'chmod'; path: string; mode: number }
  | { kind: 'append' | 'symlink'; path: string; data: Buffer }
  | { kind: 'truncate'; path: string; size: number }
  | { kind: 'link' | 'rename' | 'exchange'; path: string; to: string }
  | { kind: 'unlink' | 'rmdir'; path: string };

interface Chance {
  integer(low: number, high: number): number;
  chance(probability: number): boolean;
  pick<T>(items: T[]): T;
}

interface Node {
  type: 'directory' | 'file' | 'symlink';
  mode: number;
  data: Buffer;
}

const NO_DATA = Buffer.alloc(0);
const MODES = [0o700, 0o750, 0o755];
const KINDS = [
  ...['create', 'create', 'create', 'append', 'append', 'append', 'mkdir', 'mkdir'],
  ...['rename', 'rename', 'rename', 'unlink', 'unlink', 'rmdir', 'rmdir'],
  ...['link', 'symlink', 'chmod', 'truncate'],
];

const isBelow = (path: string, above: string): boolean => path.startsWith(`${above}/`);

const lineOf = (path: string, { type, mode, data }: Node, links: number): string =>
  `${path} ${type} ${mode.toString(8)} ${type === 'directory' ? '' : `${links} ${data.length} ${crc32(data)}`}`;

export class TreeProgram {
  /** The first is the empty tree. */
  readonly states = [''];
  /** The states before this one are known to be over. */
  #durable = 0;
  readonly #nodes = new Map<string, Node>();
  readonly #random: Chance;
  #names = 0;

  constructor(random: Chance) {
    this.#random = random;
  }

  get state(): string {
    return this.states.at(-1) as string;
  }

  /** The next step. Its state counts from now on, since the step may take effect at any moment. */
  next({ exchanges = false } = {}): Step {
    const kinds = exchanges ? [...KINDS, 'exchange', 'exchange'] : KINDS;
    for (;;) {
      const step = this.#draw(this.#random.pick(kinds));
      if (!step) continue;
      this.#apply(step);
      const links = Map.groupBy(this.#nodes.values(), (node) => node);
      const lines = [...this.#nodes].map(([path, node]) =>
        lineOf(path, node, links.get(node).length),
      );
      this.states.push(lines.sort().join('\n'));
      return step;
    }
  }

  /** All steps so far have been promised to last. */
  synced(): void {
    this.#durable = this.states.length - 1;
  }

  /**
   * How many steps a state lacks. Throws unless the program passed through it since it was synced.
   */
  stepsLostIn(state: string): number {
    const at = this.states.lastIndexOf(state);
    if (at >= this.#durable) return this.states.length - 1 - at;
    const what = at < 0 ? 'a state that its program never passed through' : 'less than was synced';
    throw new Error(`a journal left ${what}:\n${state}\nThe last state was:\n${this.state}`);
  }

  #pathsOf(...types: Node['type'][]): string[] {
    return [...this.#nodes].filter(([, { type }]) => types.includes(type)).map(([path]) => path);
  }

  #isEmpty(directory: string): boolean {
    return ![...this.#nodes.keys()].some((path) => isBelow(path, directory));
  }

  /** Few names, so that they are used again. */
  #freePath(): string {
    const random = this.#random;
    const parent = random.pick(['', ...this.#pathsOf('directory')]);
    const path = `${parent}/${random.pick(['a', 'b', 'c'])}`;
    return this.#nodes.has(path) ? `${parent}/n${this.#names++}` : path;
  }

  /** The newest is the likeliest, as in real programs. */
  #one(paths: string[]): string | undefined {
    return this.#random.chance(0.4) || paths.length === 0 ? paths.at(-1) : this.#random.pick(paths);
  }

  #draw(kind: string): Step | undefined {
    const random = this.#random;
    const mode = random.pick(MODES);
    const file = this.#one(this.#pathsOf('file'));
    const leaf = this.#one(this.#pathsOf('file', 'symlink'));
    const empty = this.#one(this.#pathsOf('directory').filter((path) => this.#isEmpty(path)));
    const data = (length: number): Buffer => Buffer.alloc(length, `${this.states.length},`);
    if (kind === 'mkdir' || kind === 'create') return { kind, path: this.#freePath(), mode };
    if (kind === 'symlink') return { kind, path: this.#freePath(), data: data(9) };
    if (kind === 'rmdir') return empty && { kind, path: empty };
    if (kind === 'unlink') return leaf && { kind, path: leaf };
    if (kind === 'link') return file && { kind, path: file, to: this.#freePath() };
    if (kind === 'chmod') {
      const path = this.#one(this.#pathsOf('file', 'directory'));
      return path && { kind, path, mode };
    }
    if (kind === 'append') {
      const length = random.integer(1, 60) + (random.chance(0.2) ? INLINE_BYTES : 0);
      // Like a log, a file that has grown large mostly goes on growing.
      const isLarge = (path: string): boolean => this.#nodes.get(path).data.length > INLINE_BYTES;
      const path = (random.chance(0.6) && this.#one(this.#pathsOf('file').filter(isLarge))) || file;
      return path && { kind, path, data: data(length) };
    }
    if (kind === 'truncate')
      return (
        file && { kind, path: file, size: random.integer(0, this.#nodes.get(file).data.length) }
      );
    const path = this.#one([...this.#nodes.keys()]);
    if (kind === 'exchange') {
      const to = this.#one([...this.#nodes.keys()]);
      const areApart = path !== to && !isBelow(to, path) && !isBelow(path, to);
      return areApart ? { kind, path, to } : undefined;
    }
    const replaced = this.#nodes.get(path)?.type === 'directory' ? empty : leaf;
    const to = (random.chance(0.4) && replaced) || this.#freePath();
    const isPossible = path && !isBelow(to, path) && this.#nodes.get(to) !== this.#nodes.get(path);
    return isPossible ? { kind: 'rename', path, to } : undefined;
  }

  #apply(step: Step): void {
    const nodes = this.#nodes;
    const { kind, path } = step;
    const node = nodes.get(path);
    if (kind === 'mkdir') nodes.set(path, { type: 'directory', mode: step.mode, data: NO_DATA });
    if (kind === 'create') nodes.set(path, { type: 'file', mode: step.mode, data: NO_DATA });
    if (kind === 'symlink') nodes.set(path, { type: 'symlink', mode: 0o777, data: step.data });
    if (kind === 'chmod') node.mode = step.mode;
    if (kind === 'append') node.data = Buffer.concat([node.data, step.data]);
    if (kind === 'truncate') node.data = node.data.subarray(0, step.size);
    if (kind === 'link') nodes.set(step.to, node);
    if (kind === 'unlink' || kind === 'rmdir') nodes.delete(path);
    if (kind === 'rename') this.#move(path, step.to);
    if (kind !== 'exchange') return;
    this.#move(path, 'aside');
    this.#move(step.to, path);
    this.#move('aside', step.to);
  }

  #move(from: string, to: string): void {
    for (const [old, moved] of [...this.#nodes]) {
      if (old !== from && !isBelow(old, from)) continue;
      this.#nodes.delete(old);
      this.#nodes.set(to + old.slice(from.length), moved);
    }
  }
}

/** What the servers have below `root`, in the form of `TreeProgram.state`. */
export async function readState(client: DirPathClient, root: string): Promise<string> {
  const lines: string[] = [];
  const read = async (directory: string): Promise<void> => {
    for await (const { name } of client.list(root + directory)) {
      const path = `${directory}/${name}`;
      const { type, mode, nlink } = await client.stat(root + path, { followLink: false });
      if (type === 'directory') await read(path);
      let data = NO_DATA;
      if (type === 'file') data = await client.readFile(root + path);
      if (type === 'symlink') data = await client.readlink(root + path);
      lines.push(lineOf(path, { type, mode, data }, nlink));
    }
  };
  await read('');
  return lines.sort().join('\n');
}
