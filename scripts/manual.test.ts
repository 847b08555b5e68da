import { existsSync, globSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';

const root = join(import.meta.dirname, '..');
const SOURCE = ['core', 'node', 'client', 'operator', 'sizing', 'cli'];
const read = (file) => readFileSync(join(root, file), 'utf8');

test('the architecture names every source folder', () => {
  const folders = new Set(globSync(`{${SOURCE}}/**/*.{ts,js}`, { cwd: root }).map(dirname));
  const architecture = read('docs/architecture.md');
  expect(folders.size).toBeGreaterThan(SOURCE.length);
  expect([...folders].filter((folder) => !architecture.includes(`\`${folder}/\``))).toEqual([]);
});

test('every path that the manual names exists', () => {
  const path = new RegExp(
    `\`((?:${[...SOURCE, 'test', 'scripts', 'bench'].join('|')})/[\\w./-]*)\``,
    'g',
  );
  const named = globSync('{.,docs}/*.md', { cwd: root }).flatMap((page) =>
    [...read(page).matchAll(path)].map(([, file]) => ({ page, file })),
  );
  expect(named.length).toBeGreaterThan(0);
  expect(named.filter(({ file }) => !existsSync(join(root, file)))).toEqual([]);
});
