import { createHmac, createSecretKey, type KeyObject, timingSafeEqual } from 'node:crypto';
import { z } from 'zod';
import type { TlsIdentity } from '../environment.ts';
import { DirPathError } from '../errors.ts';
import { ROOT_DIRECTORY } from '../filesystem/placement.ts';

/** The names of the keys that the operator makes, beside those of volumes. */
export const ADMIN_KEY = 'admin';
export const PROVISIONER_KEY = 'provisioner';

export const clientClaimsSchema = z.strictObject({
  kind: z.literal('client'),
  id: z.string().min(1).max(64),
  /** The directory that the key sees as `/`. */
  root: z.int().min(0),
  readOnly: z.boolean(),
  /** When set, every request runs as this user, whoever it says it is. */
  user: z.strictObject({ uid: z.uint32(), gid: z.uint32() }).nullable(),
  expiresAtMs: z.int().min(0).max(8.64e15).optional(),
  /**
   * Its secret is derived from the admin key's, so creating it needs no cluster key and sends no
   * secret.
   */
  byAdmin: z.literal(true).optional(),
});
const claimsSchema = z.union([z.strictObject({ kind: z.literal('cluster') }), clientClaimsSchema]);

export type ClientClaims = z.infer<typeof clientClaimsSchema>;
export type Claims = z.infer<typeof claimsSchema>;

/** The secret is derived from the cluster key and the claims, so servers need no list of keys. */
export interface Key {
  /** JSON, kept as text because the secret depends on its exact bytes. */
  claims: string;
  secret: Buffer;
  /** What its holder shows to a cluster that uses TLS. */
  tls?: TlsIdentity | undefined;
}

/** A key that can change while it is in use. */
export interface KeySource {
  readonly current: Key;
  /** Looks for a newer one, after a refusal. Never rejects. */
  renew?(): Promise<void>;
}

const CLUSTER_KEY_BYTES = 32;
const CLIENT_KEY_PREFIX = 'dirpath1';

/** Given plain bytes, Node takes several times as long to check the key as to sign. */
const prepared = new WeakMap<Buffer, KeyObject>();

export function sign(secret: Buffer, purpose: string, ...parts: (Buffer | string)[]): Buffer {
  if (!prepared.has(secret)) prepared.set(secret, createSecretKey(secret));
  const mac = createHmac('sha256', prepared.get(secret) as KeyObject).update(`${purpose}\0`);
  for (const part of parts) mac.update(part);
  return mac.digest();
}

export function sameSignature(given: unknown, expected: Buffer): boolean {
  return (
    given instanceof Uint8Array &&
    given.length === expected.length &&
    timingSafeEqual(given, expected)
  );
}

/** The text that a key file or Secret holds. */
export function generateClusterKey(randomBytes: (length: number) => Buffer): string {
  return randomBytes(CLUSTER_KEY_BYTES).toString('hex');
}

export function parseClusterKey(text: string, source = 'the cluster key'): Buffer {
  if (!/^[0-9a-f]{64}$/i.test(text.trim()))
    throw new DirPathError('EINVAL', `${source} must be 64 hexadecimal digits`);
  return Buffer.from(text.trim(), 'hex');
}

export function deriveKey(clusterKey: Buffer, claims: string): Key {
  return { claims, secret: sign(clusterKey, 'key', claims) };
}

/** What servers and the operator show each other. */
export function peerKey(clusterKey: Buffer): Key {
  return deriveKey(clusterKey, JSON.stringify({ kind: 'cluster' }));
}

/** With no limits given, the key reaches everything and may run `status` and `fsck`. */
export function clientKey(
  clusterKey: Buffer,
  id: string,
  limits: Partial<Omit<ClientClaims, 'kind' | 'id'>> = {},
): Key {
  const claims: ClientClaims = {
    kind: 'client',
    id,
    root: ROOT_DIRECTORY,
    readOnly: false,
    user: null,
    ...limits,
  };
  return deriveKey(clusterKey, JSON.stringify(claims));
}

/** The secret that goes with a key's claims, given as text and parsed. */
export function secretOf(clusterKey: Buffer, text: string, claims: Claims): Buffer {
  const byAdmin = claims.kind === 'client' && claims.byAdmin;
  return deriveKey(byAdmin ? clientKey(clusterKey, ADMIN_KEY).secret : clusterKey, text).secret;
}

export function parseClaims(text: string): Claims {
  try {
    return claimsSchema.parse(JSON.parse(text));
  } catch {
    throw new DirPathError('EKEYREJECTED', 'the key is damaged, or was made by a later release');
  }
}

/** The same text for a key and for its renewals, which therefore can use its grants. */
export function holderOf(claims: Claims): string {
  return JSON.stringify({ ...claims, expiresAtMs: undefined });
}

/**
 * Only this key creates and revokes others. One that could itself be revoked might leave successors
 * behind.
 */
export function isAdmin(claims: Claims): boolean {
  return (
    claims.kind === 'client' && claims.id === ADMIN_KEY && !claims.byAdmin && isUnconfined(claims)
  );
}

export function isUnconfined(claims: Claims): boolean {
  return (
    claims.kind === 'cluster' ||
    (claims.root === ROOT_DIRECTORY && !claims.readOnly && claims.user === null)
  );
}

export function formatKey(key: Key): string {
  return [
    CLIENT_KEY_PREFIX,
    Buffer.from(key.claims).toString('base64url'),
    key.secret.toString('base64url'),
  ].join('.');
}

export function parseKey(text: string): Key {
  const [prefix, claims, secret, ...rest] = text.trim().split('.');
  if (prefix !== CLIENT_KEY_PREFIX || !claims || !secret || rest.length > 0) {
    throw new DirPathError(
      'EINVAL',
      `a client key has the form ${CLIENT_KEY_PREFIX}.CLAIMS.SECRET`,
    );
  }
  return {
    claims: Buffer.from(claims, 'base64url').toString(),
    secret: Buffer.from(secret, 'base64url'),
  };
}
