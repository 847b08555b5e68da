import { readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { DirPathError, messageOf } from '../../../core/errors.ts';
import { formatKeyring, type Keyring, parseKeyring } from '../../../core/security/keyring.ts';
import { writeFileDurably } from '../../../core/system/durable-file.ts';
import { unlessMissing } from '../../../core/system/unless-missing.ts';
import { TLS_SECRET_FIELDS } from '../../reconcile/keys/named-certificates.ts';
import type { KeyStore } from '../../runtime.ts';
import type { Paths } from './files.ts';

/** Only the holder of the directory's lock writes the keyring. */
export function keyFiles(paths: Paths): KeyStore {
  let last: { text: string; keyring: Keyring } | undefined;
  return {
    tlsByDefault: false,
    async read() {
      const text = await unlessMissing(readFile(paths.key, 'utf8'));
      if (text === undefined) return undefined;
      try {
        if (text !== last?.text) last = { text, keyring: parseKeyring(text, paths.key) };
        return last.keyring;
      } catch (error) {
        throw new DirPathError(
          'EINVAL',
          `${messageOf(error)}; restore it, or remove it to get a new key`,
        );
      }
    },
    write: (keyring) => writeFileDurably(paths.key, formatKeyring(keyring)),
    async readTlsSecret(name) {
      const folder = join(paths.secrets, name);
      if (!(await unlessMissing(stat(folder)))) return undefined;
      const data: Record<string, string> = {};
      for (const field of TLS_SECRET_FIELDS)
        data[field] = (await unlessMissing(readFile(join(folder, field), 'utf8'))) ?? '';
      return data;
    },
  };
}
