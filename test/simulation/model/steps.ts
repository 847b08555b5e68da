import { type FileSystem, isDirectory, type Node, ROOT } from './file-system.ts';

/** The state at the instant of a step, which the step may replace. */
export interface Instant {
  state: FileSystem;
}

/**
 * A function is a step, and takes effect at one instant. A number asks for a choice among that many
 * orders.
 */
export type Step = ((now: Instant) => string) | number;

/**
 * What an operation does: steps, in order, between its call and its return. It returns its outcome.
 */
export type Behaviour<T = string> = Generator<Step, T, string>;

/**
 * What a step gives when the client would start over. That equals having started later, so it is a
 * dead end.
 */
export const RESTART = 'restart';

export const isFailure = (result: string): boolean =>
  /^E[A-Z]+$/.test(result) || result === RESTART;

/**
 * The directory that a walk ended in, the name to take there, and whether that is the path's last.
 */
export interface Place {
  directory: Node;
  name: string;
  last: boolean;
}

/**
 * Follows the directories of a path. Whatever happens to them later, the operation acts on the one
 * it found.
 */
export function* walk(path: string): Behaviour<Place> {
  const names = path.split('/').slice(1);
  const found = yield ({ state }) => {
    let directory = ROOT;
    let walked = 0;
    for (; walked < names.length - 1; walked++) {
      const child = state.child(directory, names[walked] as string);
      if (!isDirectory(child)) break;
      directory = child as Node;
    }
    return `${directory} ${walked}`;
  };
  const [directory = ROOT, walked] = found.split(' ');
  return {
    directory,
    name: names[Number(walked)] as string,
    last: Number(walked) === names.length - 1,
  };
}

/** A step on what a name stands for. If the walk ended early, the step finds the error instead. */
export function at(
  { directory, name, last }: Place,
  act: (now: Instant, node: Node | undefined) => string,
): Step {
  return (now) => {
    if (now.state.content(directory) === undefined) return RESTART;
    const node = now.state.child(directory, name);
    if (last) return act(now, node);
    return node === undefined ? 'ENOENT' : isDirectory(node) ? RESTART : 'ENOTDIR';
  };
}

/** The node that a path names, or a failure. */
export function* lookUp(path: string): Behaviour {
  if (path === '') return ROOT;
  return yield at(yield* walk(path), (_, node) => node ?? 'ENOENT');
}
