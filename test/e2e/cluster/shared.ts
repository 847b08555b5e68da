// vitest's global setup: one cluster for all the files of a run.
import type {} from 'vitest';
import type { TestProject } from 'vitest/node';
import { connectCluster, startCluster } from './index.ts';

declare module 'vitest' {
  interface ProvidedContext {
    /** A test reaches the cluster with `connectCluster(inject('workspace'))`. */
    workspace: string;
  }
}

export default async function setup(project: TestProject): Promise<() => Promise<void>> {
  const held = process.env.DIRPATH_E2E_WORKSPACE;
  const cluster = await (held ? connectCluster(held) : startCluster());
  project.provide('workspace', cluster.workspace);
  return () => cluster.stop();
}
