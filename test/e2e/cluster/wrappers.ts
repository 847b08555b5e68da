import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { type RunOptions, run } from './command.ts';

export type Tool = 'docker' | 'helm' | 'kind' | 'kubectl';

interface Wrapper {
  program: string;
  variables?: Record<string, string>;
  /** Whether the program also gets its caller's environment. */
  inherit?: boolean;
}

export function binDirectory(workspace: string): string {
  return join(workspace, 'bin');
}

export function toolPath(workspace: string, tool: Tool): string {
  return join(binDirectory(workspace), tool);
}

export function runTool(
  workspace: string,
  tool: Tool,
  args: string[],
  options?: RunOptions,
): Promise<string> {
  return run([toolPath(workspace, tool), ...args], options);
}

/** Writes the script that binds a tool to the workspace's cluster. */
export async function writeWrapper(workspace: string, tool: Tool, wrapper: Wrapper): Promise<void> {
  const { program, variables = {}, inherit = false } = wrapper;
  const assignments = Object.entries(variables).map(([name, value]) => `${name}=${value}`);
  const words = [
    inherit ? 'env' : 'env -i',
    // kind finds `docker` on the PATH.
    `PATH=${quote(binDirectory(workspace))}:"$PATH"`,
    ...[...assignments, program].map(quote),
  ];
  await mkdir(binDirectory(workspace), { recursive: true });
  await writeFile(toolPath(workspace, tool), `#!/bin/sh\nexec ${words.join(' ')} "$@"\n`, {
    mode: 0o755,
  });
}

function quote(word: string): string {
  return `'${word.replaceAll("'", "'\\''")}'`;
}
