import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import type { Outcome } from './operations.ts';
import type { Step } from './steps.ts';

/**
 * Runs steps as system calls. It does so in another process, so that a call which never returns
 * from a mount still lets the test time out and show its steps.
 */
export class System {
  readonly #child: ChildProcess;
  readonly #ended: Promise<unknown>;
  #waiting: { resolve(outcome: Outcome): void; reject(error: Error): void } | undefined;

  constructor() {
    this.#child = fork(`${import.meta.dirname}/system-process.ts`, {
      execArgv: [],
      serialization: 'advanced',
    });
    this.#child.on('message', (outcome) => this.#waiting?.resolve(outcome as Outcome));
    this.#ended = once(this.#child, 'exit').then(() =>
      this.#waiting?.reject(new Error('the process that makes the calls has ended')),
    );
  }

  /** A step with a path that leads out of `root` is not run, and gives the code `outside`. */
  run(root: string, step: Step): Promise<Outcome> {
    return new Promise((resolve, reject) => {
      this.#waiting = { resolve, reject };
      this.#child.send({ root, step }, (error) => error && reject(error));
    });
  }

  /** If a call is stuck in a mount, this resolves only once that is unmounted. */
  async end(): Promise<void> {
    if (this.#child.connected) this.#child.disconnect();
    await this.#ended;
  }
}
