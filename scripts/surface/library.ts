// The package's entry points, and the library's exports with all that their types reach.
import { join } from 'node:path';
import { type Project, SymbolFlags, type Type } from 'typescript/sync';
import * as values from '../../client/index.ts';
import manifest from '../../package.json' with { type: 'json' };
import { ROOT } from './compiler.ts';
import { type Line, TypeFlattener } from './type-lines.ts';

interface Export {
  name: string;
  /** What the name means as a type. For a class, that is an instance. */
  declared: Type | undefined;
  /** Undefined if only a type is exported. */
  value: Type | undefined;
}

function exportsOf({ checker }: Project): Export[] {
  const entry = checker.getSymbolOfSourceFile(join(ROOT, 'client/index.ts'));
  if (!entry) throw new Error('client/index.ts is not a module');
  return checker.getExportsOfModule(entry).map((exported) => {
    const { name, flags } = exported;
    const symbol = flags & SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported;
    return {
      name,
      declared:
        symbol.flags & SymbolFlags.Type ? checker.getDeclaredTypeOfSymbol(symbol) : undefined,
      value: name in values ? checker.getTypeOfSymbol(symbol) : undefined,
    };
  });
}

function linesOf({ name, declared, value }: Export, flattener: TypeFlattener): Line[] {
  const constructors = value?.getConstructSignatures() ?? [];
  return [
    ...(declared ? flattener.flatten(declared, name) : []),
    ...(value && constructors.length === 0 ? flattener.flatten(value, name) : []),
    ...constructors.flatMap((signature) => flattener.parameters(signature, `${name}.constructor`)),
  ];
}

export function libraryItems(project: Project): string[] {
  const exports = exportsOf(project);
  const names = new Map<Type, string>();
  for (const { name, declared } of exports) if (declared) names.set(declared, name);
  const flattener = new TypeFlattener(project.checker, names);
  return [
    ...Object.keys(manifest.bin).map((name) => `package program ${name}`),
    ...Object.keys(manifest.exports).map((path) => `package import ${join(manifest.name, path)}`),
    ...exports.filter(({ declared }) => declared).map(({ name }) => `library ${name} is a type`),
    ...exports.filter(({ value }) => value).map(({ name }) => `library ${name} is a value`),
    ...exports
      .flatMap((exported) => linesOf(exported, flattener))
      .map(({ path, type }) => `library ${path}: ${type}`),
  ];
}
