import { stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { within } from '../../core/environment.ts';
import {
  type ConnectionFile,
  keyOf,
  parseConnectionFile,
} from '../../core/security/connection-file.ts';
import { holderOf, type Key, type KeySource, parseClaims } from '../../core/security/keys.ts';
import { systemEnvironment } from '../../core/system/environment.ts';
import { readTextFile } from '../../core/text.ts';

/** Reading the file has a deadline, since it may lie below the very mount that waits for it. */
const READ_MS = 5000;

/** The key of a connection file, which is read again when a server refuses it. */
export class KeyInFile implements KeySource {
  current: Key;
  readonly #path: string;
  #reading: Promise<void> | undefined;

  constructor(path: string, connection: ConnectionFile) {
    this.#path = resolve(path);
    this.current = keyOf(connection);
  }

  async renew(): Promise<void> {
    // If the file is gone or bad, the server's refusal is the error to report.
    this.#reading ??= this.#read()
      .catch(() => {})
      .finally(() => {
        this.#reading = undefined;
      });
    await within(systemEnvironment.clock, READ_MS, this.#reading);
  }

  async #read(): Promise<void> {
    // A pipe gives its content once.
    if (!(await stat(this.#path)).isFile()) return;
    const key = keyOf(parseConnectionFile(await readTextFile(this.#path), this.#path));
    // Another holder's key would fit none of our grants, and might see another root.
    const isRenewal =
      holderOf(parseClaims(key.claims)) === holderOf(parseClaims(this.current.claims));
    if (isRenewal && !isDeepStrictEqual(key, this.current)) this.current = key;
  }
}
