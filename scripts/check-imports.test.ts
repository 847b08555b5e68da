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
  return { status, blamed: String(stderr).match(/^\S+(?= imports )/gm) };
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
