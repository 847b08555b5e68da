import { duplexPair } from 'node:stream';
import type { TlsIdentity } from '../../../core/environment.ts';
import { DirPathError, messageOf } from '../../../core/errors.ts';
import type { Certificates } from '../../../core/security/keyring.ts';
import { connectTls, tlsIdentitySchema, tlsServer } from '../../../core/security/tls.ts';
import { endMsOf } from '../../plan/servers/rotation.ts';
import type { KeyStore } from '../../runtime.ts';

export const TLS_SECRET_FIELDS = ['ca.crt', 'tls.crt', 'tls.key'];

/** What a real handshake finds wrong with them. */
async function faultOf({ server, client }: Certificates): Promise<string | undefined> {
  const [near, far] = duplexPair();
  try {
    return await new Promise((resolve) => {
      const [socket, own] = connectTls({ socket: near }, client);
      const failed = (error: unknown): void => resolve(messageOf(error));
      socket.on('error', failed);
      tlsServer([server], (accepted, { fault }) => {
        accepted.on('error', failed);
        resolve(own.fault ?? fault);
      })
        .on('tlsClientError', failed)
        .emit('connection', far);
    });
  } finally {
    for (const end of [near, far]) end.destroy();
  }
}

/**
 * The certificates in Secrets of the user's. They are tried out first, since bad ones would cut
 * every connection.
 */
export class NamedCertificates {
  readonly #store: KeyStore;
  #good: { text: string; certificates: Certificates; endMs: number } | undefined;

  constructor(store: KeyStore) {
    this.#store = store;
  }

  async load(serverSecret: string, clientSecret: string, wallMs: number): Promise<Certificates> {
    const server = await this.#read(serverSecret);
    const client = await this.#read(clientSecret);
    const text = JSON.stringify([server, client]);
    if (this.#good?.text === text && this.#good.endMs > wallMs) return this.#good.certificates;

    const authority = [...new Set([server.authority, client.authority])].join('\n');
    const checked = (identity: TlsIdentity, name: string): TlsIdentity => {
      const parsed = tlsIdentitySchema.safeParse({ ...identity, authority });
      if (parsed.success) return parsed.data;
      throw new DirPathError('EINVAL', `Secret ${name}: ${parsed.error.issues[0]?.message}`);
    };
    const certificates = {
      issued: false,
      server: checked(server, serverSecret),
      client: checked(client, clientSecret),
    };
    const fault = await faultOf(certificates);
    const names = [...new Set([serverSecret, clientSecret])].join(' and ');
    if (fault)
      throw new DirPathError('EINVAL', `Secret ${names}: ${fault}; replace the certificate`);
    this.#good = { text, certificates, endMs: endMsOf({ certificates }) };
    return certificates;
  }

  async #read(name: string): Promise<TlsIdentity> {
    const data = await this.#store.readTlsSecret(name);
    if (!data)
      throw new DirPathError(
        'EINVAL',
        `there is no Secret ${name}; create it, or change spec.security.tls`,
      );
    const [authority, certificate, privateKey] = TLS_SECRET_FIELDS.map((field) =>
      data[field]?.trim(),
    );
    if (authority && certificate && privateKey) return { authority, certificate, privateKey };
    throw new DirPathError('EINVAL', `Secret ${name} must have ${TLS_SECRET_FIELDS.join(', ')}`);
  }
}
