import { spawn } from 'node:child_process';
import { once } from 'node:events';

export interface RunOptions {
  input?: string | Uint8Array;
  /** The default is ten minutes. */
  timeoutMs?: number;
}

/** A program with its leading arguments. */
export type Command = readonly [program: string, ...args: string[]];

const DEFAULT_TIMEOUT_MS = 600_000;

/** Resolves with the command's standard output, or rejects with its standard error. */
export async function run(
  command: Command,
  options: RunOptions & { env?: NodeJS.ProcessEnv } = {},
): Promise<string> {
  const { input, env, timeoutMs = DEFAULT_TIMEOUT_MS } = options;
  const [program, ...args] = command;
  const child = spawn(program, args, { env });
  const stdout: Buffer[] = [];
  const stderr: Buffer[] = [];
  child.stdout.on('data', (chunk) => stdout.push(chunk));
  child.stderr.on('data', (chunk) => stderr.push(chunk));
  // A command that stops reading early gives the reason in its exit status.
  child.stdin.on('error', () => {}).end(input);

  const timer = setTimeout(() => child.kill('SIGKILL'), timeoutMs);
  const [code, signal] = await once(child, 'close').finally(() => clearTimeout(timer));
  if (code === 0) return Buffer.concat(stdout).toString();
  const outcome = child.killed ? `timed out after ${timeoutMs} ms` : `failed (${code ?? signal})`;
  const explanation = Buffer.concat(stderr.length > 0 ? stderr : stdout).toString();
  throw new Error(`${command.join(' ')} ${outcome}:\n${explanation.trim()}`);
}
