import { defineConfig } from 'vitest/config';

const LOCAL = 'test/e2e/local.test.ts';

export default defineConfig({
  test: {
    // The files share one cluster, and the tests of each build on one another.
    fileParallelism: false,
    bail: 1,
    reporters: ['verbose'],
    // These only end a test that hangs.
    testTimeout: 1_200_000,
    hookTimeout: 3_600_000,
    expect: { poll: { timeout: 300_000, interval: 500 } },
    projects: [
      // It runs first, while the cluster is still empty, and by itself it starts none.
      { extends: true, test: { name: 'local', include: [LOCAL], sequence: { groupOrder: 1 } } },
      {
        extends: true,
        test: {
          name: 'kubernetes',
          include: ['test/e2e/*.test.ts'],
          exclude: [LOCAL],
          globalSetup: ['test/e2e/cluster/shared.ts'],
          sequence: { groupOrder: 2 },
        },
      },
    ],
  },
});
