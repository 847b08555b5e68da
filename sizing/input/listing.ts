import { DirPathError } from '../../core/errors.ts';
import { type Entry, Tree } from '../model/tree.ts';
import { badLine, labelOf, linesOf } from './lines.ts';
import { namesOf, quoted, trimmed } from './paths.ts';
import type { Progress, Source } from './source.ts';

const GIT_QUOTED = /^"((?:[^"\\]|\\[0-3][0-7]{2}|\\[abtnvfr"\\])*)"$/;
const ESCAPES: Record<string, string> = {
  a: '\x07',
  b: '\b',
  t: '\t',
  n: '\n',
  v: '\v',
  f: '\f',
  r: '\r',
};
const NOT_PATHS: [RegExp, string][] = [
  [
    /^(\s*\d+\s+\d+ )?[-dlh][-r][-w][-xsS][-r][-w][-xsS][-r][-w][-xtT][.+@]? /,
    'leave out -v, -l or -ls',
  ],
  [/^\d{6} (blob |tree |commit )?[0-9a-f]{40}/, 'use `git ls-files` without --stage'],
  [/^(find|tar): /, 'keep error messages out of the listing'],
];

/** Git puts a path with unusual bytes in quotes, unless it is given -z. */
function unquoted(text: string): string {
  const inner = GIT_QUOTED.exec(text)?.[1];
  const byteOf = (_: string, code: string): string =>
    code.length === 3 ? String.fromCharCode(Number.parseInt(code, 8)) : (ESCAPES[code] ?? code);
  return inner?.replace(/\\([0-7]{3}|.)/g, byteOf) ?? text;
}

/**
 * `find /data` and most archives put all under one directory, which would be one subtree for one
 * server.
 */
function topOf(tree: Tree): Entry {
  let top: Entry = tree.root;
  for (;;) {
    const [only, another] = top.list();
    if (another || !only?.children?.size) return top;
    top = only;
  }
}

/** A path is a directory if it ends in a slash or has something below it. */
export async function readListing(file: string, progress: Progress = () => {}): Promise<Source> {
  const tree = new Tree();
  for await (const lines of linesOf(file)) {
    for (const { text, number, isExact } of lines) {
      const refuse = (cause: string): Error => badLine(file, number, cause);
      if (isExact && text === '')
        throw refuse('two NUL bytes in a row; this is no listing of paths');
      const remedy = isExact ? undefined : NOT_PATHS.find(([pattern]) => pattern.test(text))?.[1];
      if (remedy) throw refuse(`${quoted(text)} is not just a path; ${remedy}`);
      const path = isExact ? text : unquoted(trimmed(text));
      if (path === '') continue;
      const entry = tree.ensure(namesOf(path, refuse));
      if (path.endsWith('/')) tree.makeDirectory(entry);
    }
    progress(`read ${tree.size} entries`);
  }
  const backslashed = [...tree.root.list()].filter(({ name }) => /\\\D/.test(name));
  if (backslashed.length > tree.size / 2)
    throw new DirPathError(
      'EINVAL',
      `${labelOf(file)} separates names with backslashes; replace them with slashes`,
    );
  const top = topOf(tree);
  return { kind: 'listing', tree: top.isRoot ? tree : tree.below(top), prefix: top.path };
}
