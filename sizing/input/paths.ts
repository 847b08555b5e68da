import { displayName } from '../../core/display.ts';
import { MAX_NAME_BYTES, MAX_PATH_BYTES } from '../../core/limits.ts';

const MAX_SHOWN_BYTES = 80;
const WINDOWS_PATH = /^(?:[A-Za-z]:|\.{1,2}|\\[^\\/]+)\\[^/]*$/;

export const bytesOfText = (text: string): string => Buffer.from(text).toString('latin1');

/**
 * Without spaces, tabs and the no-break spaces that spreadsheets leave. `trim` would also cut into
 * UTF-8.
 */
export const trimmed = (bytes: string): string =>
  bytes.replace(/^(?:[ \t]|\xc2\xa0)+|(?<![ \t]|\xc2\xa0)(?:[ \t]|\xc2\xa0)+$/g, '');

export const shownPath = (names: string[]): string =>
  displayName(Buffer.from(`/${names.join('/')}`, 'latin1'));

/** A piece of input, for a message. */
export function quoted(bytes: string): string {
  const shown = displayName(Buffer.from(bytes.slice(0, MAX_SHOWN_BYTES), 'latin1'));
  return `"${shown}${bytes.length > MAX_SHOWN_BYTES ? '...' : ''}"`;
}

/** The names in a path, which is taken to start at the top whether it is absolute or not. */
export function namesOf(path: string, refuse: (cause: string) => Error): string[] {
  if (path.length > MAX_PATH_BYTES) throw refuse(`a path has at most ${MAX_PATH_BYTES} bytes`);
  const names: string[] = [];
  for (const name of path.split(WINDOWS_PATH.test(path) ? '\\' : '/')) {
    if (name.length > MAX_NAME_BYTES)
      throw refuse(`a name has at most ${MAX_NAME_BYTES} bytes: ${quoted(name)}`);
    if (name === '..') names.pop();
    else if (name !== '' && name !== '.') names.push(name);
  }
  return names;
}
