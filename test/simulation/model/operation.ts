import type { Cluster } from '../../../client/cluster/cluster.ts';
import type { DirPathClient } from '../../../client/library/client.ts';
import type { Behaviour } from './steps.ts';

/** A call to the client, with the model of what it does. */
export interface Operation {
  title: string;
  /** False if it changes nothing, so that one without an outcome can be left out of the history. */
  changes: boolean;
  /** Resolves with the outcome, or rejects with an error whose code is the outcome. */
  perform(client: DirPathClient, cluster: Cluster): Promise<string>;
  /** `outcome` is what was seen, for a model that allows too many to try. */
  behave(outcome: string | undefined): Behaviour;
}

export const OK = 'ok';

export const succeeds = (call: Promise<unknown>): Promise<string> => call.then(() => OK);
