// The environment variables that the product reads.
import { isElementAccessExpression, isPropertyAccessExpression, type Node } from 'typescript/ast';
import type { Project } from 'typescript/sync';
import { descendantsOf, filesContaining } from './compiler.ts';

const ENVIRONMENT = 'process.env';
/** These are not settings: the shell, npm and the mount's own parent process set them. */
const INTERNAL = ['PATH', 'npm_lifecycle_event', 'DIRPATH_MOUNT_DETACHED'];

function variableReadBy(node: Node, { checker }: Project): string | undefined {
  if (!isPropertyAccessExpression(node) && !isElementAccessExpression(node)) return undefined;
  if (node.expression.getText() !== ENVIRONMENT) return undefined;
  if (isPropertyAccessExpression(node)) return node.name.text;
  const key = checker.getTypeAtLocation(node.argumentExpression);
  if (key.isStringLiteralType()) return key.value;
  throw new Error(`cannot tell which variable \`${node.getText()}\` reads`);
}

export function environmentItems(project: Project): string[] {
  return filesContaining(project, ENVIRONMENT)
    .flatMap((file) => [...descendantsOf(file)])
    .flatMap((node) => variableReadBy(node, project) ?? [])
    .filter((name) => !INTERNAL.includes(name))
    .map((name) => `environment ${name}`);
}
