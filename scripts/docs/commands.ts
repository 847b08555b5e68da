import { readFileSync } from 'node:fs';
import type { Command } from 'commander';
import { createProgram } from '../../cli/program.ts';

const MARKER = '<!-- The rest is written by scripts/generate.ts from the program. Do not edit. -->';

function parametersOf(command: Command): string {
  const help = command.createHelp();
  const rows = [
    ...command.registeredArguments.map((argument) => [
      argument.name(),
      help.argumentDescription(argument),
    ]),
    ...command.options
      .filter((option) => !option.hidden)
      .map((option) => [
        option.flags,
        help.optionDescription(option) + (option.mandatory ? ' (required)' : ''),
      ]),
  ].filter(([, meaning]) => meaning);
  const lines = rows.map(([name, meaning]) => `| \`${name}\` | ${meaning} |`);
  return lines.length > 0 ? `\n\n| | meaning |\n|---|---|\n${lines.join('\n')}` : '';
}

function sectionOf(command: Command): string {
  const description = command.description().replace(/^./, (first) => first.toUpperCase());
  return `### ${command.name()}\n\n\`dirpath ${command.name()} ${command.usage()}\`\n\n${description}.${parametersOf(command)}`;
}

/** The page as it is down to the marker, and then the reference. */
export function commandsPage(): string {
  const [introduction] = readFileSync(
    new URL('../../docs/commands.md', import.meta.url),
    'utf8',
  ).split(MARKER);
  const program = createProgram();
  const parts = [
    `## Reference\n\nEvery command takes these options.${parametersOf(program)}`,
    ...program.commands.map(sectionOf),
  ];
  return `${introduction}${MARKER}\n\n${parts.join('\n\n')}\n`;
}
