import { z } from 'zod';
import { DirPathError, invariant } from '../errors.ts';

// Every call between two processes is defined once, and caller and server both use that definition.
// A `Procedure` goes to a server that the caller names. An `Operation` (operation.ts) is one whose
// server follows from its arguments: the router finds the primary of its slot.

/**
 * - `read`: any key.
 * - `write`: a key that is not read-only. The result is remembered, so a retry applies once.
 * - `claim`: like `write`, but for any key, since it changes only what a session holds.
 * - `upload`: like `write`, but harmless to repeat, and sent on the bulk lane like `download`.
 * - `admin`: an unconfined key. `peer`: the cluster key. Both must be harmless to repeat.
 */
export type CallKind = 'read' | 'write' | 'claim' | 'download' | 'upload' | 'admin' | 'peer';

/**
 * Each lane is a connection of its own, so that heartbeats and small requests never queue behind
 * chunks.
 */
export type Lane = 'control' | 'request' | 'bulk';

export interface Definition<Args, Result> {
  /** As it is sent. It is released, so it stays when the code's own name for the call changes. */
  name: string;
  kind: CallKind;
  /**
   * The feature level from which it may be sent; by default the initial one. The router enforces it
   * for an operation. The caller of a procedure asks `allows` itself.
   */
  level?: number;
  /** The server checks the arguments against this before its handler sees them. */
  args: z.ZodType<Args>;
  /** Never set; it carries the type. */
  result?: Result;
}

export interface Procedure<Args, Result> extends Definition<Args, Result> {
  lane: Lane;
}

/**
 * The result's type is given, and that of the arguments is inferred. TypeScript needs two calls for
 * that.
 */
export function procedure<Result>(): <Args>(
  definition: Procedure<Args, Result>,
) => Procedure<Args, Result> {
  return (definition) => definition;
}

const ANYTHING = z.unknown();

/**
 * For arguments that only holders of the cluster key can send, or that their handler checks itself.
 */
export const unchecked = <Args>(): z.ZodType<Args> => ANYTHING as z.ZodType<Args>;

export function parseArgs<Args>({ args: schema }: Definition<Args, unknown>, given: unknown): Args {
  const parsed = schema.safeParse(given);
  if (parsed.success) return parsed.data;
  const [issue] = parsed.error.issues;
  throw new DirPathError('EINVAL', `${issue?.path.join('.')}: ${issue?.message}`);
}

/**
 * A server's side of a call. `Context` is what it knows beside the arguments, such as who calls.
 */
export interface Handler<Context> {
  definition: Definition<unknown, unknown>;
  handle(context: Context, args: unknown): unknown;
}

export function handler<Context, Args, Result>(
  definition: Definition<Args, Result>,
  handle: (context: Context, args: Args) => NoInfer<Result> | Promise<NoInfer<Result>>,
): Handler<Context> {
  return { definition, handle } as Handler<Context>;
}

export function byName<Known extends { definition: { name: string } }>(
  handlers: Known[],
): Map<string, Known> {
  const named = new Map(handlers.map((known) => [known.definition.name, known]));
  invariant(named.size === handlers.length, 'no two calls of a server share a name');
  return named;
}
