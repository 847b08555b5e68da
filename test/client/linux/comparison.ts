import { isDeepStrictEqual } from 'node:util';
import { expect, onTestFailed } from 'vitest';
import { type Describe, type Difference, losesPrivileges } from './differences.ts';
import type { File, Outcome } from './operations.ts';
import { scan } from './scratch.ts';
import { LEFT_OUT, SHARED_BYTES, type State, type Step, TMPFILE_SLOTS, USERS } from './steps.ts';
import type { System } from './system.ts';

/** Those of `DIRPATH_SEEDS`, if it is set. */
export function seeds(usual: string): number[] {
  const [first, last = first] = (process.env.DIRPATH_SEEDS ?? usual).split('-').map(Number);
  return Array.from({ length: last - first + 1 }, (_, index) => first + index);
}

/** For the titles of tests. */
export const CIRCUMSTANCES = [
  USERS.length > 1
    ? `as root and ${USERS.length - 1} other users`
    : 'as one user (run as root for several)',
  ...Object.keys(LEFT_OUT).flatMap((gap) => (LEFT_OUT[gap] ? [`without ${gap}`] : [])),
].join(', ');

/** Runs a step on DirPath. */
export type Subject = (step: Step) => Promise<Outcome>;

export interface Taken {
  step: Step;
  outcome: Outcome;
}

const statOf = (file: File, followLink: boolean): [Step['name'], unknown[]] =>
  typeof file === 'number' ? ['statHeld', [file]] : ['stat', [file, followLink]];

/** A local directory and its counterpart in DirPath. If the test fails, it shows the steps. */
export class Comparison {
  readonly held = new Set<number>();
  readonly #linux: System;
  readonly #root: string;
  readonly #subject: Subject;
  readonly #history: Taken[] = [];

  constructor(title: string, linux: System, root: string, subject: Subject) {
    this.#linux = linux;
    this.#root = root;
    this.#subject = subject;
    onTestFailed(() => {
      const lines = this.#history.map((taken, index) => `${index + 1}. ${this.#show(taken)}`);
      console.error(`The steps of ${title}, with what Linux gave:\n${lines.join('\n')}`);
    });
  }

  /** Resolves with what both sides gave. */
  async take(step: Step): Promise<Outcome> {
    const outcome = await this.#linux.run(this.#root, step);
    if (outcome.code === 'outside') return outcome;
    this.#history.push({ step, outcome });
    await this.#expectSame({ step, outcome }, this.#subject);
    const slot = step.args[0] as number;
    if (step.name === 'release') this.held.delete(slot);
    else if (step.name.startsWith('hold') && !outcome.code) this.held.add(slot);
    return outcome;
  }

  /** For what only reads, as the process's own user. It is not listed among the steps. */
  async look(name: Step['name'], args: unknown[], subject = this.#subject): Promise<Outcome> {
    const step = { user: USERS[0], name, args };
    const outcome = await this.#linux.run(this.#root, step);
    await this.#expectSame({ step, outcome }, subject);
    return outcome;
  }

  /** Takes so many random steps, and returns them. */
  async wander(
    next: (state: State) => Step,
    count: number,
    differences: Difference[],
  ): Promise<Taken[]> {
    const taken: Taken[] = [];
    while (taken.length < count) {
      const succeeded = this.#history.flatMap(({ step, outcome }) => (outcome.code ? [] : [step]));
      const step = next({ ...scan(this.#root), held: [...this.held], succeeded });
      const verdicts = await Array.fromAsync(differences, (applies) =>
        applies(step, this.#describe),
      );
      if (verdicts.includes(true)) continue;
      const demoted = await losesPrivileges(step, this.#describe);
      const outcome = await this.take(step);
      if (outcome.code === 'outside') continue;
      if (demoted !== undefined) await this.look(...statOf(demoted, true));
      taken.push({ step, outcome });
      if (!outcome.code && ['chmod', 'setAcl'].includes(step.name)) await this.#unlockRoot();
    }
    return taken;
  }

  readonly #describe: Describe = async (file, followLink = true) => {
    const [name, args] = statOf(file, followLink);
    const { value } = await this.#linux.run(this.#root, { user: USERS[0], name, args });
    return value as Awaited<ReturnType<Describe>>;
  };

  /** Left locked, the root would make every later step fail alike. */
  async #unlockRoot(): Promise<void> {
    const [user, root] = [USERS[0], this.#root];
    if ((await this.#describe(root))?.mode !== '777')
      await this.take({ user, name: 'chmod', args: [root, 0o777] });
    if (LEFT_OUT.acls) return;
    const args = ['access', root];
    if (!(await this.#linux.run(root, { user, name: 'getAcl', args })).code)
      await this.take({ user, name: 'setAcl', args: [...args, 'u::7,g::7,o::7'] });
  }

  async #expectSame(taken: Taken, subject: Subject): Promise<void> {
    const found = await subject(taken.step);
    if (!isDeepStrictEqual(found, taken.outcome))
      expect(found, `at step ${this.#history.length}, ${this.#show(taken)}`).toEqual(taken.outcome);
  }

  #show({ step: { user, umask = 0, name, args }, outcome }: Taken): string {
    const call = `${name} ${JSON.stringify(args).replaceAll(this.#root, '')}`;
    return `uid ${user.uid}, umask ${umask.toString(8)}: ${call}: ${outcome.code ?? 'ok'}`;
  }
}

/** The name of a step, with what makes it take another way through the product. */
function kindOf({ step: { name, args }, outcome }: Taken): string {
  if (['fallocate', 'renameWith', 'setAcl'].includes(name)) return `${name} ${args[0]}`;
  if (name === 'linkHeld' && TMPFILE_SLOTS.includes(args[0] as number)) return 'linkHeld tmpfile';
  if (name !== 'copyRange') return name;
  const length = (outcome.value ?? args[4]) as number;
  const size = length >= SHARED_BYTES ? 'large' : 'small';
  return outcome.value === 0
    ? 'copyRange of nothing'
    : `${name} ${size}${args[0] === args[2] ? ' in one file' : ''}`;
}

/** These hardly ever fail. */
const SURE_KINDS = ['removeTree', 'release', 'copyRange of nothing'];

/**
 * The kinds that too seldom succeeded or failed for a run to say much about them. The `main` ones
 * should do each once in 500 steps, and all others once in 1,500.
 */
export function rareKinds(steps: Taken[], main: string[]): string[] {
  const byKind = Map.groupBy(steps, kindOf);
  return [...new Set([...main, ...byKind.keys()])].flatMap((kind) => {
    const all = byKind.get(kind) ?? [];
    const failed = all.filter(({ outcome }) => outcome.code).length;
    const ok = all.length - failed;
    const least = Math.floor(steps.length / (main.includes(kind) ? 500 : 1500));
    const isRare = ok < least || (failed < least && !SURE_KINDS.includes(kind));
    return isRare ? [`${kind}: ${ok} succeeded, ${failed} failed`] : [];
  });
}
