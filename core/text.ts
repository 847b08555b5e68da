import { readFile } from 'node:fs/promises';
import type { z } from 'zod';
import { DirPathError, messageOf, reasonOf } from './errors.ts';

export function encodingOf([first, second]: Uint8Array): string {
  let encoding = 'utf-8';
  // Without a mark, UTF-16 shows in the zero half of its first character, which is ASCII in our
  // formats.
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) encoding = 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) encoding = 'utf-16be';
  return encoding;
}

/**
 * Decodes a file as editors and shells save it: UTF-8 or UTF-16, with or without a byte-order mark.
 */
export function decodeText(bytes: Uint8Array, fileName: string): string {
  try {
    const text = new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
    if (!text.includes('\0')) return text;
  } catch {
    // Reported below.
  }
  throw new DirPathError(
    'EINVAL',
    `${fileName} is neither UTF-8 nor UTF-16 text; save it as UTF-8`,
  );
}

export async function readTextFile(path: string): Promise<string> {
  const bytes = await readFile(path).catch((error) => {
    throw new DirPathError('EINVAL', `cannot read ${path}: ${reasonOf(error)}`);
  });
  return decodeText(bytes, path);
}

/** Its errors begin with `complaint`, and quote nothing of the text. */
export function parseSecretJson<T>(text: string, schema: z.ZodType<T>, complaint: string): T {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    // The parser's message quotes the text around the fault, which may be a key.
    const position = /position \d+/.exec(messageOf(error));
    throw new DirPathError('EINVAL', `${complaint}: bad JSON${position ? ` at ${position}` : ''}`);
  }
  const parsed = schema.safeParse(value);
  if (parsed.success) return parsed.data;
  const [issue] = parsed.error.issues;
  const field = issue?.path.length ? `${issue.path.join('.')}: ` : '';
  throw new DirPathError('EINVAL', `${complaint}: ${field}${issue?.message}`);
}
