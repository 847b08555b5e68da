import type { Clock } from '../../core/environment.ts';

/** A pass over many rows takes this many in one turn of the event loop. */
export const ROWS_PER_TURN = 256;

/** Lets the requests that are waiting go first. */
export function nextTurn(clock: Clock): Promise<void> {
  return new Promise((resolve) => clock.soon(resolve));
}
