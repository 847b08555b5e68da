import type { Failure } from '../errors.ts';
import { homeSlotOf, numberInId } from '../filesystem/placement.ts';

// A read can ask for a lease: the server's promise to recall the result before it changes.
// node/replica/leases/leases.ts explains the protocol.

export const MAX_LEASE_MS = 30_000;

export interface Lease {
  /** What the result depends on. A recall of any of them ends the lease. */
  topics: string[];
  /** Infinite for a lasting lease. */
  leaseMs: number;
  /** The id of the holder's slot lease, which is also one of the topics, and how long it lasts. */
  tenancy: string;
  tenancyMs: number;
}

/** A slot lease that has been renewed. */
export type Renewal = [tenancy: string, tenancyMs: number];

export interface LeaseRequest {
  client: string;
  /**
   * Writers do not wait for this holder unless they change permissions, and its slot lease lasts at
   * most this long.
   */
  staleMs?: number | undefined;
}

/** The reply to a request for a lease. That a name is absent is a result too. */
export interface Leased<Result> {
  result?: Result;
  failure?: Failure;
  lease: Lease | null;
}

export interface Recall {
  topics: string[];
  /** The holder's own write caused it. */
  own: boolean;
  /** Only for a reader, which has holders of its own. */
  writer?: string | undefined;
}

/** True for the topic of a file's attributes and data, as opposed to those of its name. */
export const isContentTopic = (topic: string): boolean => topic[0] === 'f';

const FILES_IN_GROUP = 64;

/**
 * One topic for the attributes and data of files that were created together, so that a lease on a
 * whole directory has few.
 */
export const fileGroupTopic = (file: number): string =>
  `files ${homeSlotOf(file)} ${Math.floor(numberInId(file) / FILES_IN_GROUP)}`;

/** At most one client at a time has a lease on such a topic. */
export const exclusiveTopic = (name: string): string => `!${name}`;
export const isExclusiveTopic = (topic: string): boolean => topic[0] === '!';
