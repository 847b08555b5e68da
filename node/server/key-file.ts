import { type Cancel, type Clock, every, type Logger } from '../../core/environment.ts';
import { messageOf } from '../../core/errors.ts';
import {
  fingerprintOf,
  generationsOf,
  type Keyring,
  parseKeyring,
} from '../../core/security/keyring.ts';
import { readTextFile } from '../../core/text.ts';

/**
 * Polled, since the kubelet replaces a Secret's files by turning a link, which a watch on the file
 * would miss.
 */
const REREAD_MS = 500;

/**
 * Calls `use` with the keyring in the file, and again whenever that changes. A bad file changes
 * nothing.
 */
export function followKeyFile(
  file: string,
  clock: Clock,
  logger: Logger,
  use: (keyring: Keyring) => void,
): Cancel {
  let lastText = '';
  let lastComplaint = '';
  let reading = false;
  return every(clock, REREAD_MS, async () => {
    if (reading) return;
    reading = true;
    try {
      const text = await readTextFile(file);
      if (text !== lastText) {
        const keyring = parseKeyring(text, file);
        use(keyring);
        logger.info({ keyring: fingerprintOf(generationsOf(keyring)) }, 'read the key file');
      }
      lastText = text;
      lastComplaint = '';
    } catch (error) {
      if (messageOf(error) !== lastComplaint)
        logger.warn({ reason: messageOf(error) }, 'keeping the keys in use');
      lastComplaint = messageOf(error);
    }
    reading = false;
  });
}
