import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { run } from './cluster/command.ts';
import type { TestCluster } from './cluster/index.ts';
import { CHECKOUT } from './cluster/programs.ts';

/** The first block of shell commands after `lead` in a page of the manual. */
export async function commandsAfter(page: string, lead: string): Promise<string> {
  const text = await readFile(join(CHECKOUT, page), 'utf8');
  const commands = /```sh\n(.*?)```/s.exec(text.split(lead)[1] ?? '')?.[1];
  if (!commands) throw new Error(`${page} has no commands after "${lead}".`);
  return commands;
}

function shellOf({ binDirectory }: TestCluster, script: string) {
  const command = ['bash', '-ec', `cd "$0"\n${script}`, CHECKOUT] as const;
  return { command, env: { ...process.env, PATH: `${binDirectory}:${process.env.PATH}` } };
}

/** Runs them as a reader would, in the checkout. */
export function follow(cluster: TestCluster, commands: string): Promise<string> {
  const { command, env } = shellOf(cluster, commands);
  return run(command, { env });
}

/** For one command that runs until it is killed. */
export function followOn(cluster: TestCluster, line: string): ChildProcessWithoutNullStreams {
  const { command, env } = shellOf(cluster, `exec ${line}`);
  return spawn(command[0], command.slice(1), { env });
}
