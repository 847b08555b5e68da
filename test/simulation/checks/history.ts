import { DirPathError } from '../../../core/errors.ts';
import type { Session } from '../cluster/cluster.ts';
import type { Scheduler } from '../engine/scheduler.ts';
import { OK, type Operation } from '../model/operation.ts';

export interface Call {
  operation: Operation;
  /** Calls and returns are numbered together, in the order in which they happened. */
  calledAt: number;
  /**
   * Infinite if the client timed out or died: the call may then take effect at any later time, or
   * never.
   */
  returnedAt: number;
  outcome: string | undefined;
}

/** What the clients asked and were told. */
export class History {
  readonly calls: Call[] = [];
  /** Called when a change has been acknowledged. */
  onChange: (() => void) | undefined;
  readonly #scheduler: Scheduler;
  #moment = 0;

  constructor(scheduler: Scheduler) {
    this.#scheduler = scheduler;
  }

  /** Resolves with the outcome, or with nothing if that is unknown. */
  async perform(
    { client, cluster, process }: Session,
    operation: Operation,
  ): Promise<string | undefined> {
    const call: Call = {
      operation,
      calledAt: ++this.#moment,
      returnedAt: Infinity,
      outcome: undefined,
    };
    const note = (what: string): void =>
      this.#scheduler.note(process.machine.name, `#${call.calledAt} ${what}`);
    this.calls.push(call);
    note(operation.title);
    let onKill = (): void => {};
    call.outcome = await new Promise<string | undefined>((resolve, reject) => {
      onKill = () => resolve(undefined);
      process.onKill.add(onKill);
      operation.perform(client, cluster).then(resolve, (error) => {
        if (!(error instanceof DirPathError)) return reject(error);
        if (['ETIMEDOUT', 'EIO'].includes(error.code)) note(error.message);
        resolve(error.code === 'ETIMEDOUT' ? undefined : error.code);
      });
    });
    process.onKill.delete(onKill);
    if (call.outcome !== undefined) call.returnedAt = ++this.#moment;
    note(`${operation.title} → ${call.outcome ?? 'unknown'}`);
    if (operation.changes && call.outcome === OK) this.onChange?.();
    return call.outcome;
  }
}
