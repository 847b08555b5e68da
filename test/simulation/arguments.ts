import type { Random } from './engine/random.ts';
import { FileSystem, isDirectory, type Node, ROOT } from './model/file-system.ts';
import { NAMES } from './model/name-operations.ts';
import type { Operation } from './model/operation.ts';

const MAX_DEPTH = 3;
/** Clients favour this many paths of each kind, so that they race for them. */
const FAVOURITES = 3;

/**
 * Picks the arguments of calls. Most paths are ones that exist or are free, as far as can be
 * guessed.
 */
export class Arguments {
  readonly random: Random;
  #guess = new FileSystem();
  #paths = this.#pathsByKind();
  #numbers = 0;
  #cell = 0x100;

  constructor(random: Random) {
    this.random = random;
  }

  /** Most calls would just find nothing. */
  get sparse(): boolean {
    return this.#paths.file.length < 2 || this.#paths.directory.length < 2;
  }

  number(): number {
    return ++this.#numbers;
  }

  /** No two cells of a run are alike. */
  cells(low: number, high: number): string {
    return String.fromCharCode(
      ...Array.from({ length: this.random.integer(low, high) }, () => ++this.#cell),
    );
  }

  /** One time in five it is of any kind, or leads through something that is no directory. */
  path(kind: 'file' | 'directory' | 'free'): string {
    const { random } = this;
    const fitting = this.#paths[kind];
    if (fitting.length > 0 && random.chance(0.8))
      return random.pick(random.chance(0.5) ? fitting.slice(0, FAVOURITES) : fitting);
    const any = random.pick(Object.values(this.#paths).flat());
    return random.chance(0.2) ? `${any}/${random.pick(NAMES)}` : any;
  }

  /** Takes a call that succeeded as having happened just now. No check relies on this guess. */
  learn(operation: Operation): void {
    const now = { state: this.#guess };
    const behaviour = operation.behave(undefined);
    for (let step = behaviour.next(''); !step.done; )
      step = behaviour.next(typeof step.value === 'number' ? '0' : step.value(now));
    this.#guess = now.state;
    this.#paths = this.#pathsByKind();
  }

  #pathsByKind(): Record<'file' | 'directory' | 'free', string[]> {
    const paths = { file: [] as string[], directory: [] as string[], free: [] as string[] };
    const visit = (directory: Node, path: string, depth: number): void => {
      for (const name of NAMES) {
        const node = this.#guess.child(directory, name);
        paths[!node ? 'free' : isDirectory(node) ? 'directory' : 'file'].push(`${path}/${name}`);
        if (node && isDirectory(node) && depth < MAX_DEPTH)
          visit(node, `${path}/${name}`, depth + 1);
      }
    };
    visit(ROOT, '', 1);
    return paths;
  }
}
