#!/usr/bin/env node
import module from 'node:module';
import { fileURLToPath } from 'node:url';
import { hasCode } from '../core/errors.ts';
import { exactArguments } from './common/arguments.ts';
import { failureLine } from './common/failure.ts';
import { createProgram } from './program.ts';

// Run from source, each process would otherwise spend most of its start on stripping types.
if (import.meta.url.endsWith('.ts')) {
  const { enableCompileCache } = module as unknown as {
    enableCompileCache(directory: string): void;
  };
  enableCompileCache(fileURLToPath(new URL('../node_modules/.cache/compile', import.meta.url)));
}

// A reader such as `head` has seen enough.
process.stdout.on('error', (error) => {
  if (!hasCode(error, 'EPIPE')) console.error(`dirpath: cannot write the output: ${error.message}`);
  process.exit(hasCode(error, 'EPIPE') ? 141 : 1);
});

try {
  await createProgram().parseAsync(exactArguments(), { from: 'user' });
} catch (error) {
  const line = failureLine(error);
  process.stdout.write('', () => process.stderr.write(line, () => process.exit(1)));
}
