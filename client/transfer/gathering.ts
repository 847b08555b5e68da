import { type Deferred, deferred } from '../../core/concurrency.ts';

interface Waiting<Item> {
  item: Item;
  done: Deferred<void>;
}

/**
 * Turns a call for many items of one mode into a call for one. Each mode has one batch under way,
 * and what comes meanwhile is the next. The caller bounds how many items wait.
 */
export function gathering<Item>(
  send: (items: Item[], mode: number) => Promise<PromiseSettledResult<void>[]>,
): (item: Item, mode: number) => Promise<void> {
  const queues = new Map<number, Waiting<Item>[]>();

  async function drain(queue: Waiting<Item>[], mode: number): Promise<void> {
    while (queue.length > 0) {
      const batch = queue.splice(0);
      const items = batch.map(({ item }) => item);
      const results = await send(items, mode).catch((reason) =>
        items.map((): PromiseRejectedResult => ({ status: 'rejected', reason })),
      );
      for (const [index, { done }] of batch.entries()) {
        const result = results[index] as PromiseSettledResult<void>;
        if (result.status === 'fulfilled') done.resolve();
        else done.reject(result.reason);
      }
    }
    queues.delete(mode);
  }

  return (item, mode) => {
    const waiting = { item, done: deferred() };
    const queue = queues.get(mode);
    if (queue) queue.push(waiting);
    else {
      const first = [waiting];
      queues.set(mode, first);
      void drain(first, mode);
    }
    return waiting.done.promise;
  };
}
