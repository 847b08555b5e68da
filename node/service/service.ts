import type { Environment } from '../../core/environment.ts';
import type { Operation } from '../../core/protocol/operation.ts';
import type { Handler } from '../../core/protocol/procedure.ts';
import { handler } from '../../core/protocol/procedure.ts';
import type { Router } from '../../core/routing/router.ts';
import type { Claims } from '../../core/security/keys.ts';
import type { Peer } from '../../core/wire/acceptor.ts';
import type { Host } from '../replica/host.ts';
import type { Primary } from '../replica/primary.ts';
import type { Slots } from '../replica/slots.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import type { Grants } from './grants.ts';

/** A request that has reached the primary of its slot, with its key and arguments checked. */
export interface Call {
  primary: Primary;
  claims: Claims;
  peer: Peer;
  /** The id of the client, for a write. */
  client: string | undefined;
  /**
   * `Primary.run`. For a write, the first outcome is final: a later call, or a retry, gets it
   * again.
   */
  run<T>(work: (batch: WriteBatch) => T): Promise<T>;
}

export interface Route extends Handler<Call> {
  definition: Operation<unknown, unknown>;
  handle(call: Call, args: unknown): Promise<unknown>;
}

export function route<Args, Result>(
  operation: Operation<Args, Result>,
  handle: (call: Call, args: Args) => Promise<NoInfer<Result>>,
): Route {
  return handler(operation, handle) as Route;
}

/** What makes a server an index, an MDS or an OSD. */
export interface Service {
  routes: Route[];
  /**
   * Does some of the slot's background work. If more remains, it says so with `WriteBatch.sweepWithin`.
   */
  sweep(primary: Primary): Promise<void>;
  /** Runs twice a second, for work that spans slots. */
  patrol?(serving: Primary[]): Promise<void>;
  /** Null if the shard is not in that slot. */
  entriesIn?(slot: number, directory: number, shard: number): number | null;
  /** Changes to the rows with these tags are recorded while the slot keeps history. */
  tagsWithAPast?: string[];
  /** Runs before a slot serves after an accepted loss. */
  salvage?(batch: WriteBatch): void;
}

export interface ServiceContext {
  environment: Environment;
  host: Host;
  slots: Slots;
  grants: Grants;
  /** Calls other slots with the cluster key. */
  router: Router;
}
