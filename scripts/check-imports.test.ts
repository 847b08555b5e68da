import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';

function check(files: Record<string, string>) {
  const root = mkdtempSync(join(tmpdir(), 'dirpath-test-'));
  onTestFinished(() => rmSync(root, { recursive: true }));
  const manifest = JSON.stringify({ dependencies: { zod: '*', '@kubernetes/client-node': '*' } });
  for (const [path, text] of Object.entries({ 'package.json': manifest, ...files })) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  }
  const { status, stderr } = spawnSync(process.execPath, [
    join(import.meta.dirname, 'check-imports.ts'),
    root,
  ]);
  return { status, blamed: String(stderr).match(/\S+(?= imports )/g) };
}

test('accepts what the rule allows', () => {
  const files = {
    'node/mds/a.ts':
      "import { a } from '../../core/a.ts';\nimport '../b.ts';\nimport { z } from 'zod/mini';",
    'cli/a.ts': "import fs from 'node:fs';\nawait import('../operator/a.ts');",
    'core/a.test.ts': "import { a } from '../client/a.ts';",
    'operator/runtime/kubernetes/a.ts': "import { a } from '@kubernetes/client-node';",
  };
  expect(check(files)).toEqual({ status: 0, blamed: null });
});

test('names each file that breaks it, however the import is written', () => {
  const files = {
    'cli/test-support.ts': "import '../test/a.ts';",
    'client/dynamic.ts': "const a = await import(\n  '../node/a.ts'\n);",
    'client/lines.ts': "import {\n  a,\n} from '../operator/a.ts';",
    'core/type.ts': "import type { A } from '../node/a.ts';",
    'node/development.ts': "import { test } from 'vitest';",
    'node/mds/export.ts': "export * from '../../client/a.ts';",
    'operator/kubernetes.ts': "import { a } from '@kubernetes/client-node';",
    'operator/sizing.ts': "import { a } from '../sizing/a.ts';",
  };
  expect(check(files)).toEqual({ status: 1, blamed: Object.keys(files) });
});

test.each([
  ['two siblings', { 'node/a/x.ts': '../b/x.ts', 'node/b/y.ts': '../a/y.ts' }],
  ['a folder and its own subfolder', { 'cli/x.ts': './a/x.ts', 'cli/a/y.ts': '../y.ts' }],
  [
    'three in a ring',
    { 'core/a/x.ts': '../b/x.ts', 'core/b/y.ts': '../c/x.ts', 'core/c/y.ts': '../a/y.ts' },
  ],
  [
    'two siblings, by way of their depths',
    { 'node/a/deep/x.ts': '../../b/x.ts', 'node/b/y.ts': '../a/y.ts' },
  ],
  ['two that lie deep', { 'client/a/b/c/x.ts': '../d/x.ts', 'client/a/b/d/y.ts': '../c/y.ts' }],
])('refuses folders that import each other: %s', (_, imports) => {
  const files = Object.entries(imports).map(([file, target]) => [
    file,
    `import type { A } from '${target}';`,
  ]);
  const { status, blamed } = check(Object.fromEntries(files));
  expect({ status, blamed }).toEqual({ status: 1, blamed: Object.keys(imports).sort() });
  expect(check(Object.fromEntries(files.slice(1))).status).toBe(0);
});

test('refuses a folder of more than 20 loose files', () => {
  const folderOf = (count) =>
    Object.fromEntries(Array.from({ length: count }, (_, at) => [`core/a/${at}.ts`, '']));
  expect(check(folderOf(20)).status).toBe(0);
  expect(check(folderOf(21)).status).toBe(1);
});
