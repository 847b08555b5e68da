import { encode } from '../codec.ts';
import type { Operation } from './operation.ts';
import type { Granted } from './values.ts';

/** A grant is a signature and an expiry time, and then what it states. */
export const GRANT_HEADER_BYTES = 24;

export interface OnSubject {
  directory?: Granted;
  file?: Granted;
}

/**
 * The same for two reads exactly when the same key would get the same answer to both, however old
 * their grants.
 */
export function identityOf<Args extends OnSubject>(
  { name }: Operation<Args, unknown>,
  args: Args,
): string {
  const { directory, file, ...rest } = args;
  const subject = (directory ?? file) as Granted & { shard?: number };
  return encode([
    name,
    subject.id,
    subject.shard,
    subject.grant.subarray(GRANT_HEADER_BYTES),
    rest,
  ]).toString('latin1');
}
