import { DirPathError } from '../../core/errors.ts';
import { inThePast, READS_OF_THE_PAST } from '../../core/protocol/history-operations.ts';
import type { Operation } from '../../core/protocol/operation.ts';
import type { Router } from '../../core/routing/router.ts';

/**
 * Sends a request of a connection that reads a past time. Chunks never change, so they are read as
 * usual.
 */
export async function callAt<Args, Result>(
  router: Router,
  atMs: number,
  operation: Operation<Args, Result>,
  args: Args,
): Promise<Result> {
  if (READS_OF_THE_PAST.includes(operation.name))
    return router.call(inThePast(operation), { atMs, args });
  if (operation.kind === 'download' || operation.kind === 'admin')
    return router.call(operation, args);
  throw new DirPathError('EROFS', 'the past can only be read');
}
