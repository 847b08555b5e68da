// The fields of each `--json` output, from the type of what the command's action gives `printJson`.
import type { Command } from 'commander';
import {
  type CallExpression,
  isCallExpression,
  isIdentifier,
  isPropertyAccessExpression,
  isStringLiteral,
  type Node,
} from 'typescript/ast';
import type { Project } from 'typescript/sync';
import { commandsOf } from './commands.ts';
import { descendantsOf, filesContaining } from './compiler.ts';
import { TypeFlattener } from './type-lines.ts';

const PRINTER = 'printJson';
/** These types do not say which fields there are. */
const OPAQUE = ['any', 'unknown', 'object'];

/** The name in the `.command('name')` that a chain of calls begins with. */
function commandNameOf(chain: Node): string | undefined {
  if (!isCallExpression(chain) || !isPropertyAccessExpression(chain.expression)) return undefined;
  if (chain.expression.name.text !== 'command') return commandNameOf(chain.expression.expression);
  const [name] = chain.arguments;
  return name && isStringLiteral(name) ? name.text : undefined;
}

/** For each command, its calls of the form `.action(...)`. */
function actionsOf(project: Project): Map<string, CallExpression> {
  const actions = new Map<string, CallExpression>();
  for (const file of filesContaining(project, '.action(')) {
    for (const node of descendantsOf(file)) {
      if (!isCallExpression(node) || !isPropertyAccessExpression(node.expression)) continue;
      const name = node.expression.name.text === 'action' ? commandNameOf(node) : undefined;
      if (name !== undefined) actions.set(name, node);
    }
  }
  return actions;
}

/** The expressions that an action prints, itself or through the functions of its file. */
function printedBy(action: CallExpression, project: Project): Node[] {
  const printed: Node[] = [];
  const reached = new Set<Node>(action.arguments);
  for (const code of reached) {
    for (const node of descendantsOf(code)) {
      if (isCallExpression(node) && node.expression.getText() === PRINTER) {
        printed.push(...node.arguments);
      }
      if (!isIdentifier(node)) continue;
      const declaration = project.checker.getSymbolAtLocation(node)?.valueDeclaration;
      if (declaration?.path !== action.getSourceFile().path) continue;
      reached.add(declaration.resolve(project) ?? node);
    }
  }
  return printed;
}

export function jsonItems(program: Command, project: Project): string[] {
  const { checker } = project;
  const flattener = new TypeFlattener(checker);
  const actions = actionsOf(project);
  return commandsOf(program).flatMap(({ title, command }) => {
    if (!command.options.some(({ long }) => long === '--json')) return [];
    const action = actions.get(command.name());
    const printed = action ? printedBy(action, project) : [];
    if (printed.length === 0) {
      throw new Error(
        `\`${title} --json\` is not covered: call ${PRINTER} in the file of its action`,
      );
    }
    const lines = printed.flatMap((node) =>
      flattener.flatten(checker.getTypeAtLocation(node), '$'),
    );
    const opaque = lines.find(({ type }) => OPAQUE.includes(type));
    if (opaque) {
      throw new Error(
        `\`${title} --json\` is not covered: ${opaque.path} has the type ${opaque.type}`,
      );
    }
    // JSON leaves out what is undefined, and the printer makes a string of a bigint.
    return lines
      .filter(({ type }) => type !== 'undefined')
      .map(({ path, type }) => `json ${title} ${path}: ${type === 'bigint' ? 'string' : type}`);
  });
}
