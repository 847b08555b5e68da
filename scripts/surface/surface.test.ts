import { spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { createProgram } from '../../cli/program.ts';
import tsconfig from '../../tsconfig.json' with { type: 'json' };
import { ROOT, withProject } from './compiler.ts';
import { SURFACE_FILE } from './index.ts';
import { jsonItems } from './json-output.ts';

const GENERATOR_INPUTS = [
  ...tsconfig.include,
  'charts',
  'crds',
  'docs',
  'scripts',
  'package.json',
  'tsconfig.json',
];

function copyOfRepository(): string {
  const root = mkdtempSync(join(tmpdir(), 'dirpath-test-'));
  onTestFinished(() => rmSync(root, { recursive: true }));
  for (const name of GENERATOR_INPUTS)
    cpSync(join(ROOT, name), join(root, name), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(root, 'node_modules'));
  return root;
}

function generate(root: string, ...flags: string[]) {
  const script = join(root, 'scripts/generate.ts');
  const { status, stderr } = spawnSync(process.execPath, [script, ...flags], { encoding: 'utf8' });
  return { status, departed: stderr.match(/(?<=left the public surface: ).*/g) };
}

test('a flag that is removed is refused by name, also after regenerating', () => {
  const root = copyOfRepository();
  const source = join(root, 'cli/commands/cluster.ts');
  writeFileSync(source, readFileSync(source, 'utf8').replace("'--quiet'", "'--silent'"));
  const list = readFileSync(join(root, SURFACE_FILE), 'utf8');

  const refusal = { status: 1, departed: ['command dirpath up --quiet'] };
  expect(generate(root)).toEqual(refusal);
  expect(readFileSync(join(root, SURFACE_FILE), 'utf8')).toBe(list);
  expect(generate(root, '--check')).toEqual(refusal);
});

test('a --json flag whose output is not found fails the generator', async () => {
  const program = createProgram();
  program.commands.find((command) => command.name() === 'down')?.option('--json');
  await expect(withProject(async (project) => jsonItems(program, project))).rejects.toThrow(
    '`dirpath down --json` is not covered',
  );
});
