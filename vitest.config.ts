import { join } from 'node:path';
import { defineConfig } from 'vitest/config';
import { LONG_FILES, SlowestFirst, SOLITARY_FILES } from './test/support/suites.ts';

const shared = {
  // These only end a test that hangs. No test passes or fails by its speed.
  testTimeout: 900_000,
  hookTimeout: 300_000,
  expect: { poll: { timeout: 120_000, interval: 50 } },
  // Node loads the code itself, as it does in the product. That is also faster than Vite.
  experimental: { viteModuleRunner: false, nodeLoader: false },
  // The tests start hundreds of processes from the sources. The command turns this cache on by
  // itself, but only after it has loaded its first modules.
  env: { NODE_COMPILE_CACHE: join(import.meta.dirname, 'node_modules/.cache/compile') },
  setupFiles: ['test/support/save-compile-cache.ts'],
};

export default defineConfig({
  test: {
    // They do not extend this configuration, because a project that inherits `maxWorkers` ignores
    // the flag `--maxWorkers`.
    projects: [
      {
        test: {
          ...shared,
          name: 'quick',
          include: ['{core,node,client,operator,sizing,cli,scripts,test}/**/*.test.ts'],
          exclude: ['test/e2e/**', ...LONG_FILES, ...SOLITARY_FILES],
        },
      },
      { test: { ...shared, name: 'long', include: LONG_FILES } },
      {
        test: {
          ...shared,
          name: 'solitary',
          include: SOLITARY_FILES,
          fileParallelism: false,
          sequence: { groupOrder: 1 },
        },
      },
    ],
    // Many files sit out real timeouts, so two workers leave two cores partly idle. With many more,
    // a server could go unscheduled for so long that it is failed over.
    maxWorkers: 3,
    sequence: { sequencer: SlowestFirst },
  },
});
