import type { Clock } from '../../../core/environment.ts';
import type { Target } from '../../../core/wire/connection.ts';
import type { ConnectionPool } from '../../../core/wire/pool.ts';

/**
 * A frozen server never answers. Cutting its connection fails the call, and lets the next one start
 * afresh.
 */
export function withDeadline<T>(
  clock: Clock,
  pool: ConnectionPool,
  target: Target,
  limitMs: number,
  call: Promise<T>,
): Promise<T> {
  const isTarget = ({ address, id }: Target): boolean =>
    address === target.address && id === target.id;
  return call.finally(
    clock.after(limitMs, () => pool.drop(isTarget, `no answer within ${limitMs} ms`)),
  );
}
