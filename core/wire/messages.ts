import { z } from 'zod';
import type { TlsSession } from '../environment.ts';
import type { Failure } from '../errors.ts';
import { DirPathError } from '../errors.ts';
import { sign } from '../security/keys.ts';

/**
 * The protocol versions that this release speaks. A connection uses the highest that both ends
 * have.
 */
export const PROTOCOLS = [1];
export const NONCE_BYTES = 16;

const nonce = z.instanceof(Buffer).refine((bytes) => bytes.length === NONCE_BYTES);

/**
 * Every release's challenge and login have these fields, so that any two can tell that they differ.
 */
export const offerSchema = z.object({ protocols: z.array(z.int()).max(64) });
export const choiceSchema = z.object({ protocol: z.int() });

export function noCommonProtocol(server: number[], caller: number[]): DirPathError {
  const versions = `the server speaks protocol ${server.join(', ')} and the caller ${caller.join(', ')}`;
  return new DirPathError('ENOTSUP', `${versions}; upgrade the older one`);
}

// The handshake: the server sends a challenge, the caller a login, and the server a reply with id
// 0.
export const challengeSchema = offerSchema.extend({ nonce, member: z.string() });
export const loginSchema = choiceSchema.extend({
  nonce,
  claims: z.string(),
  proof: z.instanceof(Buffer),
});
export const LOGIN_ID = 0;

export type Challenge = z.infer<typeof challengeSchema>;

/**
 * Each end proves that it knows the secret without sending it. A proof cannot be relayed into
 * another TLS session.
 */
export function proofOf(
  side: 'caller' | 'server',
  secret: Buffer,
  challenge: Challenge,
  callerNonce: Buffer,
  tls?: TlsSession,
): Buffer {
  return sign(
    secret,
    tls ? `${side} over TLS` : side,
    challenge.nonce,
    callerNonce,
    tls?.binding ?? '',
    challenge.member,
  );
}

// A server can also send `[id, null, recall]` with a negative id. The caller sends these two, which
// get no reply.
/** Under the recall's id, once nothing that it names is cached any more. */
export const RELEASE = 'release';
/**
 * The caller has dropped all its leases. A connection that merely breaks says nothing about them.
 */
export const DEPART = 'depart';

export type RequestMessage = [id: number, operation: string, body: unknown];
export type ReplyMessage = [id: number, failure: Failure | null, result?: unknown];
