import type { Command } from 'commander';
import { escapeControls } from '../../core/display.ts';
import { DirPathError, hasCode, messageOf, reasonOf } from '../../core/errors.ts';

/** Failures on the local disk read like those in the cluster, and say which side they are on. */
export function failureLine(error: unknown): string {
  const path = /^E[A-Z0-9]+: [^,]+, \w+ '(.*)'$/s.exec(messageOf(error))?.[1];
  return `dirpath: ${escapeControls(path === undefined ? messageOf(error) : `local ${path}: ${reasonOf(error)}`)}\n`;
}

/** For `catch`: adds what to do about one kind of failure. */
export function advising(code: string, remedy: string): (error: unknown) => never {
  return (error) => {
    if (!(error instanceof DirPathError && hasCode(error, code))) throw error;
    throw new DirPathError(error.code, `${error.message}; ${remedy}`);
  };
}

/** Makes the parser's complaints one line like any other failure. */
export function explainUsageErrors(program: Command): void {
  for (const command of [program, ...program.commands]) {
    const help = command === program ? 'dirpath --help' : `dirpath ${command.name()} --help`;
    command.configureOutput({
      outputError(text, write) {
        const cause = text
          .trim()
          .replace(/^error: |\.$/g, '')
          .replace('\n(Did', ' (did');
        write(failureLine(`${cause}; see \`${help}\``));
      },
    });
  }
}
