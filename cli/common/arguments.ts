import { isUtf8 } from 'node:buffer';
import { readFileSync } from 'node:fs';
import { InvalidArgumentError } from 'commander';

// Node decodes arguments as UTF-8 and loses the bytes that are not. File names need them, so such
// an argument is read again from the kernel, and each byte above 127 is carried as a lone
// surrogate, which no valid text has.

const ESCAPE = 0xdc00;
const ESCAPED = /(\p{Surrogate})/u;

export function exactArguments(): string[] {
  const given = process.argv.slice(2);
  if (!given.some((argument) => argument.includes('\ufffd'))) return given;
  if (process.platform !== 'linux')
    throw new Error('an argument is not valid UTF-8; use the library for such names');
  const raw = readFileSync('/proc/self/cmdline', 'latin1')
    .split('\0')
    .slice(0, -1)
    .slice(-given.length);
  return raw.map((argument) => {
    const bytes = Buffer.from(argument, 'latin1');
    return isUtf8(bytes)
      ? bytes.toString()
      : String.fromCharCode(...[...bytes].map((byte) => (byte < 0x80 ? byte : ESCAPE + byte)));
  });
}

export function bytesOf(argument: string): Buffer {
  const parts = argument.split(ESCAPED);
  return Buffer.concat(
    parts.map((part, index) =>
      index % 2 ? Buffer.of(part.charCodeAt(0) - ESCAPE) : Buffer.from(part),
    ),
  );
}

export function wholeNumber(text: string): number {
  if (!/^\d+$/.test(text) || !Number.isSafeInteger(Number(text)))
    throw new InvalidArgumentError('Give a whole number.');
  return Number(text);
}

export function octalMode(text: string): number {
  if (!/^0?[0-7]{1,4}$/.test(text))
    throw new InvalidArgumentError('Give an octal mode, such as 644.');
  return Number.parseInt(text, 8);
}

export function owner(text: string): { uid?: number; gid?: number } {
  const [, uid, gid] = /^(\d{1,10})?(?::(\d{1,10}))?$/.exec(text) ?? [];
  if (uid === undefined && gid === undefined)
    throw new InvalidArgumentError('Give numbers: UID, UID:GID or :GID.');
  return {
    uid: uid === undefined ? undefined : Number(uid),
    gid: gid === undefined ? undefined : Number(gid),
  };
}
