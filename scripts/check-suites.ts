// Fails unless every test file ran, and every test in it passed. Takes vitest's JSON reports; run
// it from the root.
import { globSync, readFileSync } from 'node:fs';
import { relative } from 'node:path';

/** Named as well as searched for, so that losing one is noticed. */
const REQUIRED = [
  'test/client/linux.test.ts',
  'test/formats/fixture.test.ts',
  'test/formats/rows.test.ts',
  'test/package/install.test.ts',
  'test/release/clients.test.ts',
  'test/release/upgrade.test.ts',
  'test/e2e/kubernetes.test.ts',
];

interface FileResult {
  name: string;
  assertionResults: { fullName: string; status: string }[];
}

const results: FileResult[] = process.argv
  .slice(2)
  .flatMap((file) => JSON.parse(readFileSync(file, 'utf8')).testResults);
const testsByFile = new Map(
  results.map(({ name, assertionResults }) => [relative('.', name), assertionResults]),
);
const found = globSync('**/*.test.ts', { exclude: ['node_modules', 'dist'] });

const complaints = [...new Set([...REQUIRED, ...found])].sort().flatMap((file) => {
  const tests = testsByFile.get(file) ?? [];
  if (tests.length === 0) return [`${file} did not run`];
  return tests
    .filter(({ status }) => status !== 'passed')
    .map(({ fullName, status }) => `${file}: ${status}: ${fullName}`);
});
for (const complaint of complaints) console.error(complaint);
process.exitCode = complaints.length > 0 ? 1 : 0;
