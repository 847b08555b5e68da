import type { Versions } from '../../core/cluster/table.ts';
import type { Lane, Procedure } from '../../core/protocol/procedure.ts';
import { unchecked } from '../../core/protocol/procedure.ts';
import type { Effect } from '../schema/keys.ts';
import type { Position } from '../schema/values.ts';
import type { PageSummary } from '../storage/pages.ts';

// The calls between the servers of one tier. primary.ts explains the protocol that they make up.

export interface Heartbeat {
  member: string;
  /** Of its own tier's table. */
  version: number;
  /** Neither it nor a client with a lease from it acts on any older version. */
  settled: number;
  /** False while it leads nothing. */
  wantsLease: boolean;
}

export interface HeartbeatReply {
  versions: Versions;
  settled: number;
  granted: boolean;
  diskFull: boolean;
  life: string;
}

export interface Opened {
  /** Names this stream. Opening again ends it, which shuts out a primary's earlier life. */
  stream: string;
  position: Position;
  /** Undefined for a copy that is whole. */
  flaw: string | undefined;
  verifiedEpoch: number;
}

export interface BlobAudit {
  bytes: number;
  healed: number;
  /** Keys of blobs that no copy could supply. */
  lost: string[];
}

function betweenPeers<Args, Result>(name: string, lane: Lane = 'request'): Procedure<Args, Result> {
  return { name, kind: 'peer', lane, args: unchecked() };
}

export const heartbeat = betweenPeers<Heartbeat, HeartbeatReply>('heartbeat', 'control');

/** Fences the follower: from here on it takes this slot's entries from the new stream alone. */
export const openStream = betweenPeers<[slot: number, epoch: number], Opened>('openStream');

/** Nothing if that server has no good copy either. */
export const fetchBlob = betweenPeers<[slot: number, key: string], Buffer | null>(
  'fetchBlob',
  'bulk',
);

export type StreamMessage = [slot: number, stream: string, call: string, ...args: unknown[]];

/** Carries one of the calls below on an open stream, in that call's own lane. */
export const replicate = betweenPeers<StreamMessage, unknown>('replicate');

/** Resolves once the entry is on the follower's disk. All copies have those up to `committed`. */
export const append = betweenPeers<[sequence: number, committed: number, entry: Buffer], void>(
  'append',
);

/** Says the same as `append` does of `committed`, when there is no further entry to say it. */
export const commit = betweenPeers<[committed: number], void>('commit');

/** The next entries after a position. Null if that is not in the follower's tail. */
export const tail = betweenPeers<[after: Position], Buffer[] | null>('tail');

/** Makes a joining copy incomplete, and has it take entries from this position on. */
export const restart = betweenPeers<[at: Position], void>('restart');

/** Null if the follower's rows in the range have this digest. */
export const compare = betweenPeers<[from: string, to: string, digest: string], PageSummary | null>(
  'compare',
);

/** Corrects rows of a joining copy. */
export const patch = betweenPeers<[effects: Effect[]], void>('patch');

/** Tells a joining copy that all its rows have been compared in this epoch. */
export const verify = betweenPeers<[epoch: number], void>('verify');

export const storeBlob = betweenPeers<[key: string, bytes: Buffer], void>('storeBlob', 'bulk');

export const auditBlobs = betweenPeers<[from: string, to: string], BlobAudit>('auditBlobs');
