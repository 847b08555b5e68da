// The commands, with their arguments, flags and choices.
import type { Argument, Command, Option } from 'commander';
import { LOADS, OPERATIONS } from '../../client/bench/loads.ts';
import { STRATEGY_NAMES } from '../../sizing/strategies/index.ts';

/** Commander does not know the choices of a flag that takes several, with commas. */
const LIST_CHOICES: Record<string, readonly string[]> = {
  'dirpath bench --load': LOADS,
  'dirpath bench --operations': OPERATIONS,
  'dirpath plan --strategies': STRATEGY_NAMES,
};

export interface TitledCommand {
  /** As it is typed, such as `dirpath ls`. */
  title: string;
  command: Command;
}

/** The command itself, and all below it. */
export function commandsOf(command: Command, prefix = ''): TitledCommand[] {
  return [command.name(), ...command.aliases()].flatMap((name) => {
    const title = `${prefix}${name}`;
    return [{ title, command }, ...command.commands.flatMap((sub) => commandsOf(sub, `${title} `))];
  });
}

function argumentItems(title: string, argument: Argument, position: number): string[] {
  const name = `${title} argument ${position}`;
  const items = [name, ...(argument.argChoices ?? []).map((choice) => `${name} = ${choice}`)];
  if (!argument.required) items.push(`${name} may be left out`);
  if (argument.variadic) items.push(`${name} may be repeated`);
  return items;
}

function flagItems(title: string, option: Option): string[] {
  const name = `${title} ${option.long ?? option.short}`;
  const choices = option.argChoices ?? LIST_CHOICES[name] ?? [];
  const value = option.required || option.optional ? ' VALUE' : '';
  return [
    ...[option.short, option.long].flatMap((flag) => (flag ? `${title} ${flag}${value}` : [])),
    ...choices.map((choice) => `${name} = ${choice}`),
  ];
}

export function commandItems(program: Command): string[] {
  return commandsOf(program)
    .flatMap(({ title, command }) => [
      title,
      ...command.registeredArguments.flatMap((argument, index) =>
        argumentItems(title, argument, index + 1),
      ),
      ...command.options.flatMap((option) => flagItems(title, option)),
    ])
    .map((item) => `command ${item}`);
}
