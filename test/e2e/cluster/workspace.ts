import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { removeFromHostEngine } from './host-engine.ts';
import { killPrivateEngine } from './private/kill.ts';
import { CACHE, NODE } from './programs.ts';

/**
 * Holds a cluster's files, and a record of whatever it makes elsewhere, written before that is
 * made.
 */
export interface Workspace {
  directory: string;
  remove(): Promise<void>;
}

const WORKSPACES = join(CACHE, 'clusters');

export async function createWorkspace(): Promise<Workspace> {
  await mkdir(WORKSPACES, { recursive: true });
  await removeAbandoned();
  const directory = await mkdtemp(join(WORKSPACES, `${process.pid}-`));
  // Detached, so that a signal to the tests' whole process group still leaves someone to clean up.
  const reaper = spawn(NODE, [join(import.meta.dirname, 'reaper.ts'), directory], {
    detached: true,
  });
  await once(reaper, 'spawn');
  const outcome = Promise.all([once(reaper, 'exit'), text(reaper.stderr)]);
  return {
    directory,
    async remove() {
      reaper.stdin.end();
      const [[code], stderr] = await outcome;
      if (code !== 0) throw new Error(`Could not remove the cluster in ${directory}:\n${stderr}`);
    },
  };
}

export async function removeWorkspace(directory: string): Promise<void> {
  await removeFromHostEngine(directory);
  await killPrivateEngine(directory);
  await rm(directory, { recursive: true, force: true, maxRetries: 3 });
}

async function removeAbandoned(): Promise<void> {
  for (const name of await readdir(WORKSPACES)) {
    const owner = /^(\d+)-/.exec(name)?.[1];
    if (owner !== undefined && !isRunning(Number(owner)))
      await removeWorkspace(join(WORKSPACES, name));
  }
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code !== 'ESRCH';
  }
}
