import { INITIAL_LEVEL } from '../../core/cluster/feature-level.ts';
import { decodeTrusted, encode } from '../../core/codec.ts';
import { prefixRange, type Row } from './keys.ts';

/** How a row's value is stored. */
export interface Layout<Value> {
  encode(value: Value): Buffer;
  decode(bytes: Buffer): Value;
}

/** One kind of row. `Id` is what tells its rows apart, as the arguments that make up a key. */
export interface RowKind<Id extends unknown[], Value> extends Layout<Value> {
  /** The first byte of its keys. No two kinds in one tier share it. */
  tag: string;
  /** The feature level from which it may be written. */
  level: number;
  /** The bounds of all its keys. */
  range: [from: string, to: string];
  key(...id: Id): string;
  row(...idAndValue: [...Id, Value]): Row;
}

export function rowKind<Id extends unknown[], Value>(
  tag: string,
  keyAfterTag: (...id: Id) => string,
  layout: Layout<Value>,
  level = INITIAL_LEVEL,
): RowKind<Id, Value> {
  const key = (...id: Id): string => tag + keyAfterTag(...id);
  return {
    ...layout,
    tag,
    level,
    range: prefixRange(tag),
    key,
    row: (...idAndValue) => [
      key(...(idAndValue.slice(0, -1) as Id)),
      layout.encode(idAndValue.at(-1) as Value),
    ],
  };
}

/** The key of a kind that has one row in a slot is its tag alone. */
export const single = (): string => '';

export const asBytes: Layout<Buffer> = { encode: (bytes) => bytes, decode: (bytes) => bytes };

/**
 * MessagePack as it comes. An object is stored with the names of its fields, which therefore cannot
 * change.
 */
export const asItIs = <Value>(): Layout<Value> => ({ encode, decode: decodeTrusted });

/** For a row whose key says everything. */
export const asMark = asItIs<null>();

/** MessagePack of another shape than the code works with. */
export function asStored<Value, Stored>(
  pack: (value: Value) => Stored,
  unpack: (stored: Stored) => Value,
): Layout<Value> {
  return {
    encode: (value) => encode(pack(value)),
    decode: (bytes) => unpack(decodeTrusted(bytes)),
  };
}

/**
 * A MessagePack array of these fields, in this order. A new field goes at the end, and older rows
 * lack it.
 */
export function asList<Value>(...names: (keyof Value)[]): Layout<Value> {
  return asListWithTail(names, []);
}

/** The fields of the `tail` are optional. A row that has none of them is stored without it. */
export function asListWithTail<Value>(
  names: (keyof Value)[],
  tail: (keyof Value)[],
): Layout<Value> {
  return asStored<Value, unknown[]>(
    (value) => {
      const fields: unknown[] = names.map((name) => value[name]);
      if (tail.some((name) => value[name] !== undefined))
        fields.push(...tail.map((name) => value[name] ?? null));
      return fields;
    },
    (fields) => {
      const value = {} as Record<keyof Value, unknown>;
      for (const [at, name] of names.entries()) value[name] = fields[at];
      for (let at = 0; at < tail.length; at++)
        value[tail[at] as keyof Value] = fields[names.length + at] ?? undefined;
      return value as Value;
    },
  );
}
