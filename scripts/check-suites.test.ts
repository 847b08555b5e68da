import { spawnSync } from 'node:child_process';
import { mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';

const ALL_PASSED = {
  'found.test.ts': ['passed'],
  'test/client/linux.test.ts': ['passed'],
  'test/formats/fixture.test.ts': ['passed'],
  'test/formats/rows.test.ts': ['passed'],
  'test/package/install.test.ts': ['passed'],
  'test/release/clients.test.ts': ['passed'],
  'test/release/upgrade.test.ts': ['passed'],
  'test/e2e/kubernetes.test.ts': ['passed'],
};

test.each([
  ['all passed', {}, ''],
  [
    'a test was skipped',
    { 'found.test.ts': ['passed', 'skipped'] },
    'found.test.ts: skipped: it\n',
  ],
  ['a file did not run', { 'found.test.ts': undefined }, 'found.test.ts did not run\n'],
  [
    'a required file has no tests',
    { 'test/e2e/kubernetes.test.ts': [] },
    'test/e2e/kubernetes.test.ts did not run\n',
  ],
])('%s', (_, changes, complaint) => {
  const cwd = realpathSync(mkdtempSync(join(tmpdir(), 'dirpath-test-')));
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  const testResults = Object.entries({ ...ALL_PASSED, ...changes }).flatMap(([file, statuses]) =>
    statuses
      ? {
          name: join(cwd, file),
          assertionResults: statuses.map((status) => ({ fullName: 'it', status })),
        }
      : [],
  );
  writeFileSync(join(cwd, 'found.test.ts'), '');
  writeFileSync(join(cwd, 'report.json'), JSON.stringify({ testResults }));
  const script = join(import.meta.dirname, 'check-suites.ts');
  const { status, stderr } = spawnSync(process.execPath, [script, 'report.json'], {
    cwd,
    encoding: 'utf8',
  });
  expect({ status, stderr }).toEqual({ status: complaint ? 1 : 0, stderr: complaint });
});
