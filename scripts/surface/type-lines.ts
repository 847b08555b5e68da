// Flattens a type to lines of the form `path: type`.
//
// In a path, `.name` is a field, `.*` any key of a map, `[]` an element, `<Promise>` what a promise
// or the like holds, `(2)` the second parameter and `()` the result. Parameters go by position,
// since no caller depends on their names. Each alternative of a union has its own line, so widening
// a type only adds lines, and narrowing it takes one away. For the same reason, an optional field
// has a line with `undefined`.
import { type Checker, type Signature, SymbolFlags, type Type, TypeFlags } from 'typescript/sync';

export interface Line {
  path: string;
  type: string;
}

/** The name of a class or interface that belongs to the language or to a dependency. */
function foreignName(type: Type): string | undefined {
  const symbol = type.getSymbol();
  if (!symbol || !(symbol.flags & (SymbolFlags.Class | SymbolFlags.Interface))) return undefined;
  const isForeign = symbol.declarations.every(({ path }) => path.endsWith('.d.ts'));
  return isForeign ? symbol.name : undefined;
}

export class TypeFlattener {
  readonly #checker: Checker;
  readonly #names: ReadonlyMap<Type, string>;
  readonly #enclosing = new Set<Type>();

  /** An object type in `names` has lines of its own, and is elsewhere only named. */
  constructor(checker: Checker, names: ReadonlyMap<Type, string> = new Map()) {
    this.#checker = checker;
    this.#names = names;
  }

  flatten(type: Type, path: string): Line[] {
    if (type.isUnionType()) return type.getTypes().flatMap((one) => this.flatten(one, path));
    if (!type.isObjectType() && !type.isIntersectionType()) {
      const name = type.isBooleanLiteralType() ? 'boolean' : this.#checker.typeToString(type);
      return [{ path, type: name }];
    }
    const name = this.#names.get(type);
    if (name !== undefined && name !== path) return [{ path, type: name }];
    if (this.#enclosing.has(type)) return [{ path, type: 'recursive' }];
    this.#enclosing.add(type);
    const lines = this.#object(type, path);
    this.#enclosing.delete(type);
    return lines;
  }

  parameters(signature: Signature, path: string): Line[] {
    return signature.getParameters().flatMap((_, index) => {
      const type = signature.getTypeParameterAtPosition(index);
      return this.flatten(type, `${path}(${index + 1})`);
    });
  }

  #object(type: Type, path: string): Line[] {
    const typeArguments = type.isTypeReference() ? this.#checker.getTypeArguments(type) : [];
    if (type.isTupleType()) {
      return typeArguments.flatMap((element, index) => this.flatten(element, `${path}[${index}]`));
    }
    if (this.#checker.isArrayType(type)) {
      return typeArguments.flatMap((element) => this.flatten(element, `${path}[]`));
    }
    const foreign = foreignName(type);
    if (foreign === undefined) return this.#members(type, path);

    // The argument of a Buffer only says what kind of memory is behind it.
    const contents = type.getProperty('BYTES_PER_ELEMENT') ? [] : typeArguments;
    const lines = contents
      .filter((content) => !(content.flags & TypeFlags.Any))
      .flatMap((content) => this.flatten(content, `${path}<${foreign}>`));
    return lines.length > 0 ? lines : [{ path, type: foreign }];
  }

  #members(type: Type, path: string): Line[] {
    const fields = type
      .getProperties()
      .filter(({ name }) => !name.startsWith('#'))
      .flatMap((field) =>
        this.flatten(this.#checker.getTypeOfSymbol(field), `${path}.${field.name}`),
      );
    const values = type
      .getIndexInfos()
      .flatMap(({ valueType }) => this.flatten(valueType, `${path}.*`));
    const calls = type
      .getCallSignatures()
      .flatMap((signature) => [
        ...this.parameters(signature, path),
        ...this.flatten(signature.getReturnType(), `${path}()`),
      ]);
    const lines = [...fields, ...values, ...calls];
    return lines.length > 0 ? lines : [{ path, type: 'object' }];
  }
}
