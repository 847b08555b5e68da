import { spawn } from 'node:child_process';
import { openSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { run } from '../command.ts';

const LOG_LINES = 15;

/**
 * Starts one of the node's programs. If it ever ends so does the node, which beats tests that time
 * out.
 */
export function startDaemon(
  program: string,
  flags: Record<string, string | number | boolean>,
): void {
  const log = openSync(`/var/log/${program}.log`, 'a');
  const args = Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
  spawn(program, args, { stdio: ['ignore', log, log] }).once('exit', (code, signal) => {
    console.error(`The node stopped because ${program} ended (${code ?? signal}).`);
    process.exit(1);
  });
}

/** Reads the logs from outside the node. */
export async function daemonLogs(workspace: string): Promise<string> {
  const directory = join(workspace, 'var/log');
  const logs = (await readdir(directory).catch(() => [])).filter((name) => name.endsWith('.log'));
  return run(['tail', `--lines=${LOG_LINES}`, ...logs.map((name) => join(directory, name))]);
}
