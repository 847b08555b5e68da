import type { ChildProcessWithoutNullStreams } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { expect } from 'vitest';
import type { Status } from '../../client/admin/status.ts';
import type { Member } from '../../core/cluster/table.ts';

/** A running cluster, and a place where its clients run: this machine, or a pod. */
export interface Stage {
  /**
   * Runs a script in a scratch directory, with `node` and `dirpath` on the path and DIRPATH_CONNECT
   * set.
   */
  spawn(script: string): ChildProcessWithoutNullStreams;
  /** The client library, as a script there can import it. */
  library: string;
  /** Resolves once the cluster is ready at the new size. */
  scale(role: 'mds' | 'osd', replicas: number): Promise<void>;
  /** As the operator has stored them. */
  members(role: 'mds' | 'osd'): Promise<Member[]>;
}

async function outputOf(child: ChildProcessWithoutNullStreams, what: string): Promise<string> {
  const [stdout, stderr, [code]] = await Promise.all([
    text(child.stdout),
    text(child.stderr),
    once(child, 'close'),
  ]);
  if (code !== 0) throw new Error(`${what} exited with ${code}:\n${stderr}${stdout.slice(-4000)}`);
  return stdout;
}

export function shell(stage: Stage, script: string, input?: Readable): Promise<string> {
  const child = stage.spawn(script);
  // A script that stops reading early gives the reason in its exit status.
  child.stdin.on('error', () => {});
  if (input) input.pipe(child.stdin);
  else child.stdin.end();
  return outputOf(child, script);
}

export async function statusOn(stage: Stage): Promise<Status> {
  return JSON.parse(await shell(stage, 'dirpath status --json'));
}

/**
 * Fails if a client that writes throughout `disturb` sees an error, or does not get back what it
 * wrote.
 */
export async function underLoad(
  stage: Stage,
  what: string,
  disturb: () => Promise<unknown>,
): Promise<void> {
  const source = await readFile(join(import.meta.dirname, 'writer.ts'), 'base64');
  const writer = stage.spawn(
    `echo ${source} | base64 -d > writer.mts && node writer.mts '${stage.library}' /load-${randomUUID()}`,
  );
  writer.stdin.on('error', () => {});
  await once(writer.stdout, 'readable');
  const output = outputOf(writer, 'the writer');
  output.catch(() => {});
  try {
    await disturb();
  } finally {
    writer.stdin.end();
  }
  const { files, longestWriteMs } = JSON.parse((await output).trim().split('\n').at(-1) as string);
  expect(files).toBeGreaterThan(0);
  console.log(
    `${what}: ${files} files written and read back; the longest write took ${longestWriteMs} ms`,
  );
}
