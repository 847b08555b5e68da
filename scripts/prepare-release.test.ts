import { type SpawnSyncReturns, spawnSync } from 'node:child_process';
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { parse } from 'yaml';

const ROOT = join(import.meta.dirname, '..');
const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
let checkout: string;

beforeEach(() => {
  checkout = mkdtempSync(join(tmpdir(), 'dirpath-test-'));
  for (const path of ['package.json', 'charts'])
    cpSync(join(ROOT, path), join(checkout, path), { recursive: true });
});
afterEach(() => rmSync(checkout, { recursive: true }));

const read = (path: string): string => readFileSync(join(checkout, path), 'utf8');

function prepare(tag: string): SpawnSyncReturns<string> {
  const args = [join(ROOT, 'scripts/prepare-release.ts'), tag, 'registry.test/Some/DirPath', 'out'];
  return spawnSync(process.execPath, args, { cwd: checkout, encoding: 'utf8' });
}

test('the released chart differs only in its image, whose name is in lower case', () => {
  const repository = 'registry.test/some/dirpath';
  expect(prepare(`v${version}`)).toMatchObject({
    status: 0,
    stdout: `image=${repository}\nversion=${version}\n`,
  });
  const values = parse(read('charts/dirpath/values.yaml'));
  expect(parse(read('out/values.yaml'))).toEqual({ ...values, image: { repository, tag: '' } });
  expect(read('out/Chart.yaml')).toBe(read('charts/dirpath/Chart.yaml'));
});

test.each([
  ['version in package.json', 'package.json', '"version": "'],
  ['version in Chart.yaml', 'charts/dirpath/Chart.yaml', '\nversion: '],
  ['appVersion in Chart.yaml', 'charts/dirpath/Chart.yaml', '\nappVersion: '],
])('another %s is refused', (place, file, before) => {
  writeFileSync(join(checkout, file), read(file).replace(before, `${before}9`));
  expect(prepare(`v${version}`)).toMatchObject({
    status: 1,
    stderr: `The tag is v${version}, but the ${place} is 9${version}.\n`,
  });
  expect(existsSync(join(checkout, 'out'))).toBe(false);
});

test.each(['1.2.3', 'v1.2', 'v1.2.3+build'])('the tag %s is refused', (tag) => {
  expect(prepare(tag)).toMatchObject({ status: 1, stderr: expect.stringContaining('is not like') });
});
