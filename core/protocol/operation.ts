import type { Role } from '../cluster/table.ts';
import type { Claims } from '../security/keys.ts';
import type { LeaseRequest } from './lease.ts';
import type { CallKind, Definition, Procedure } from './procedure.ts';
import { unchecked } from './procedure.ts';

export const isRemembered = (kind: CallKind): boolean => kind === 'write' || kind === 'claim';

/**
 * The directory that a request is counted against, and its shard unless the request is for a file.
 */
export interface Subject {
  directory: number;
  shard: number | null;
}

/** A request that the primary of one slot serves. Callers and servers share this one definition. */
export interface Operation<Args, Result> extends Definition<Args, Result> {
  tier: Role;
  slot(args: NoInfer<Args>, slotCount: number): number;
  subject?(args: NoInfer<Args>): Subject | undefined;
  /** How many requests it counts for in a server's load; 1 by default. */
  weight?(args: NoInfer<Args>): number;
  /**
   * Its caller has the subject to itself and sends one request at a time. No split would spread
   * that, so it counts once in the subject's load, whatever its weight.
   */
  isSerial?: boolean;
  /** It is answered late on purpose, so the metrics give it a duration of 0. */
  waits?: boolean;
  /** It is no read, and can come with a lease all the same. A remembered result may lack one. */
  leases?: boolean;
  /** Its lease lasts until it is recalled, for as long as the holder renews its slot lease. */
  lasts?: boolean;
  /** A reader of its subject may answer it. */
  copyable?: boolean;
}

export function returning<Result>(): <Args>(
  operation: Operation<Args, Result>,
) => Operation<Args, Result> {
  return (operation) => operation;
}

/**
 * `done` lists earlier requests of this client to this slot whose results need no longer be
 * remembered.
 */
export type RequestId = [client: string, number: number, retried: boolean, done: number[]];
export type Envelope = [
  tableVersion: number,
  args: unknown,
  id: RequestId | null,
  lease?: LeaseRequest | null,
  onBehalfOf?: Claims | null,
];

export const MAX_DONE_PER_REQUEST = 1024;

export type ArgsOf<Known> = Known extends Operation<infer Args, infer _> ? Args : never;

/** An operation as it goes to one server, with its arguments in an envelope. */
export function enveloped<Result>({
  name,
  kind,
}: Operation<unknown, Result>): Procedure<Envelope, Result> {
  const lane = kind === 'upload' || kind === 'download' ? 'bulk' : 'request';
  return { name, kind, lane, args: unchecked() };
}
