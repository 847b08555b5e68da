import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { parseSecretJson } from '../text.ts';
import type { ConnectionFile } from './connection-file.ts';
import { formatKey, type Key, parseClusterKey, peerKey, sign } from './keys.ts';
import { tlsIdentitySchema } from './tls.ts';

export const MAX_PREVIOUS_GENERATIONS = 4;

const secret = z.string().regex(/^[0-9a-f]{64}$/, 'must be 64 hexadecimal digits');

const certificatesSchema = z.object({
  /** Whether the operator made them, and so renews them. */
  issued: z.boolean(),
  server: tlsIdentitySchema,
  /**
   * Shown by whoever calls, servers included. It says that the caller belongs here; its key says
   * who it is.
   */
  client: tlsIdentitySchema,
});

const generationSchema = z.object({
  clusterKey: secret,
  /** Without them, connections are plain. */
  certificates: certificatesSchema.optional(),
  /** The `spec.security.rotatedAt` that the cluster key was made for. */
  rotatedAt: z.string().optional(),
});

const keyringSchema = z.object({
  format: z.literal(1, 'must be the number 1, the only format that this release reads'),
  /** It outlasts rotations, since an open file keeps its grant for good. */
  grantKey: secret,
  current: generationSchema,
  /** Accepted already, and used once every server accepts it. */
  next: generationSchema.optional(),
  /**
   * Still accepted. One without `replacedAtMs` was only renewed, and stays until its certificates
   * expire.
   */
  previous: z
    .array(generationSchema.extend({ replacedAtMs: z.number().optional() }))
    .max(MAX_PREVIOUS_GENERATIONS),
});

export type Certificates = z.infer<typeof certificatesSchema>;
export type Generation = z.infer<typeof generationSchema>;
/** The content of `cluster.key`: all the secrets that servers and the operator share. */
export type Keyring = z.infer<typeof keyringSchema>;

export function keyringOf(clusterKey: Buffer): Keyring {
  const grantKey = sign(clusterKey, 'grants').toString('hex');
  return { format: 1, grantKey, current: { clusterKey: clusterKey.toString('hex') }, previous: [] };
}

export function clusterKeyOf({ clusterKey }: Generation): Buffer {
  return Buffer.from(clusterKey, 'hex');
}

/** A bare cluster key stands for a keyring with nothing else. */
export function parseKeyring(text: string, source: string): Keyring {
  return text.trimStart().startsWith('{')
    ? parseSecretJson(text, keyringSchema, `${source} is not a keyring`)
    : keyringOf(parseClusterKey(text, `the key in ${source}`));
}

export function formatKeyring(keyring: Keyring): string {
  const text = JSON.stringify(keyring, null, 2);
  const isBare = isDeepStrictEqual(JSON.parse(text), keyringOf(clusterKeyOf(keyring.current)));
  return `${isBare ? keyring.current.clusterKey : text}\n`;
}

/** All that servers accept, the current one first. */
export function generationsOf({ current, next, previous }: Keyring): Generation[] {
  return [current, ...(next ? [next] : []), ...previous];
}

/** Tells generations apart, in reports and status, without giving anything of them away. */
export function fingerprintOf(generations: Generation[]): string {
  const parts = generations.map(({ clusterKey, certificates: c }) => [
    clusterKey,
    c && [c.server.authority, c.server.certificate, c.client.certificate],
  ]);
  return createHash('sha256').update(JSON.stringify(parts)).digest('hex').slice(0, 16);
}

/** What servers and the operator call with. */
export function peerKeyOf({ current }: Keyring): Key {
  return { ...peerKey(clusterKeyOf(current)), tls: current.certificates?.client };
}

export function connectionOf(
  { current }: Keyring,
  servers: string[],
  keyOf: (clusterKey: Buffer) => Key,
): ConnectionFile {
  const tls = current.certificates?.client;
  return { format: 1, servers, key: formatKey(keyOf(clusterKeyOf(current))), ...(tls && { tls }) };
}
