import type { V1Secret } from '@kubernetes/client-node';
import type { ConnectionFile } from '../../../../core/security/connection-file.ts';
import { formatKeyring, type Keyring, parseKeyring } from '../../../../core/security/keyring.ts';
import type { KeyStore } from '../../../runtime.ts';
import type { Api } from '../client/api.ts';
import type { Owner } from '../client/owner.ts';
import { KEY_FILE, keySecretName } from './workloads.ts';

const CONNECTION_FILE = 'connection.json';
const REREAD_MS = 30_000;

const encode = (text: string): string => Buffer.from(text).toString('base64');
const decode = (base64: string): string => Buffer.from(base64, 'base64').toString();
export const encodeConnection = (connection: ConnectionFile): string =>
  encode(`${JSON.stringify(connection, null, 2)}\n`);

export function keyringIn({ metadata, data }: V1Secret): Keyring {
  return parseKeyring(decode(data?.[KEY_FILE] ?? ''), `${KEY_FILE} of Secret ${metadata?.name}`);
}

/**
 * The keyring and the clients' connection file. They are read by name now and then, instead of
 * watched.
 */
export class Secrets implements KeyStore {
  readonly tlsByDefault = true;
  readonly #api: Api;
  readonly #owner: Owner;
  readonly #checkStart: () => void;
  readonly #read = new Map<string, { secret: V1Secret; atMs: number }>();
  /** As of the last `read`. */
  #stored: { secret: V1Secret; keyring: Keyring } | undefined;

  /** Until there is a keyring, `checkStart` can throw to hold the cluster back. */
  constructor(api: Api, owner: Owner, checkStart: () => void) {
    this.#api = api;
    this.#owner = owner;
    this.#checkStart = checkStart;
  }

  keySecret(): Promise<V1Secret | undefined> {
    return this.#getOwn(keySecretName(this.#owner));
  }

  async read(): Promise<Keyring | undefined> {
    if (!this.#stored) this.#checkStart();
    const secret = await this.keySecret();
    if (secret !== this.#stored?.secret)
      this.#stored = secret && { secret, keyring: keyringIn(secret) };
    return this.#stored?.keyring;
  }

  async write(keyring: Keyring): Promise<void> {
    const name = keySecretName(this.#owner);
    const { namespace, labels } = this.#owner;
    const data = { [KEY_FILE]: encode(formatKeyring(keyring)) };
    const resourceVersion = this.#stored?.secret.metadata?.resourceVersion;
    this.forget();
    if (resourceVersion)
      await this.#api.merge('Secret', namespace, name, { metadata: { resourceVersion }, data });
    else await this.#api.create('Secret', { metadata: { name, namespace, labels }, data });
  }

  async readTlsSecret(name: string): Promise<Record<string, string> | undefined> {
    const secret = await this.#get(name);
    return (
      secret &&
      Object.fromEntries(
        Object.entries(secret.data ?? {}).map(([field, text]) => [field, decode(text)]),
      )
    );
  }

  async publishConnection(connection: ConnectionFile): Promise<void> {
    const name = `${this.#owner.name}-connection`;
    const content = encodeConnection(connection);
    if ((await this.#getOwn(name))?.data?.[CONNECTION_FILE] === content) return;
    this.forget();
    await this.#api.apply('Secret', {
      metadata: this.#owner.metadata(name),
      data: { [CONNECTION_FILE]: content },
    });
  }

  /** Drops the cached Secrets. Call it when changing one, so that the next read sees the change. */
  forget(): void {
    this.#read.clear();
  }

  async #getOwn(name: string): Promise<V1Secret | undefined> {
    const secret = await this.#get(name);
    try {
      if (secret) this.#owner.check('Secret', secret);
    } catch (error) {
      // The Secret is not ours. Forget it, so that the next pass notices if it has been deleted.
      this.#read.delete(name);
      throw error;
    }
    return secret;
  }

  async #get(name: string): Promise<V1Secret | undefined> {
    const known = this.#read.get(name);
    if (known && performance.now() - known.atMs < REREAD_MS) return known.secret;
    const secret = await this.#api.get('Secret', this.#owner.namespace, name);
    if (!secret) return undefined;
    this.#read.set(name, { secret, atMs: performance.now() });
    return secret;
  }
}
