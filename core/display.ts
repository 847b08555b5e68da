import { isUtf8 } from 'node:buffer';

const escapeBytes = (bytes: Buffer): string => bytes.toString('hex').replace(/../g, '\\x$&');

/**
 * Control characters, and the marks that reorder or break a line, could pass off a name as other
 * output.
 */
export function escapeControls(text: string): string {
  return text.replace(/[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu, (character) =>
    escapeBytes(Buffer.from(character)),
  );
}

/** Any bytes as one line of text, with `\xNN` for those that are not printable UTF-8. */
export function displayName(name: Buffer): string {
  let text = '';
  for (let at = 0; at < name.length; ) {
    const length = [1, 2, 3, 4].find((count) => isUtf8(name.subarray(at, at + count)));
    const bytes = name.subarray(at, at + (length ?? 1));
    text += length ? bytes.toString().replace('\\', '\\\\') : escapeBytes(bytes);
    at += bytes.length;
  }
  return escapeControls(text);
}
