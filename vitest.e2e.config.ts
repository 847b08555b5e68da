import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/e2e/*.test.ts'],
    // Each file runs a whole cluster, and its tests build on one another.
    fileParallelism: false,
    bail: 1,
    reporters: ['verbose'],
    // These only end a test that hangs.
    testTimeout: 1_200_000,
    hookTimeout: 3_600_000,
    expect: { poll: { timeout: 300_000, interval: 500 } },
  },
});
