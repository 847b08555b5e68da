import { expect } from 'vitest';
import type { ConnectionFile } from '../../core/security/connection-file.ts';
import { clusterKeyOf, generationsOf, type Keyring } from '../../core/security/keyring.ts';
import { parseKey, peerKey } from '../../core/security/keys.ts';

/** Each secret in these, in every spelling that a log or an error might give it. */
export function spellingsOf(keyrings: Keyring[], connections: ConnectionFile[]): string[] {
  const generations = keyrings.flatMap(generationsOf);
  const keys = [
    ...keyrings.map(({ grantKey }) => Buffer.from(grantKey, 'hex')),
    ...generations.map(clusterKeyOf).flatMap((key) => [key, peerKey(key).secret]),
    ...connections.map(({ key }) => parseKey(key).secret),
  ];
  const privateKeys = generations.flatMap(({ certificates: c }) =>
    c ? [c.server.privateKey, c.client.privateKey] : [],
  );
  return [
    ...keys.flatMap((key) => [
      key.toString('hex'),
      key.toString('base64').slice(0, 40),
      key.toString('base64url'),
      key.join(),
    ]),
    ...privateKeys.map((pem) => pem.split('\n')[2]),
    'PRIVATE KEY',
  ];
}

export function expectNoSecret(texts: Record<string, string>, spellings: string[]): void {
  for (const [source, text] of Object.entries(texts)) {
    expect(text, source).not.toBe('');
    expect(
      spellings.filter((spelling) => text.includes(spelling)),
      source,
    ).toEqual([]);
  }
}
