/** Keys are byte strings, one byte per character, so that JavaScript and LMDB order them alike. */
export type Row = [key: string, value: Buffer];

/** Null deletes the key. */
export type Effect = [key: string, value: Buffer | null];

const ID_BYTES = 7;

/** Sorts after every key: no row's first byte is this. */
export const KEY_END = '\xff';

/**
 * A stored key starts with its slot number. The server's own rows use a number that no slot has.
 */
export const OWN_SLOT = 0xffff;

/**
 * An OSD's rows about its segments are its own too. They are kept apart since they are many, and
 * the server can go on after losing one.
 */
export const PLACES_SLOT = 0xfffe;

export function uint16Key(value: number): string {
  return String.fromCharCode(value >>> 8, value & 0xff);
}

export const slotInKey = (key: string): number => key.charCodeAt(0) * 256 + key.charCodeAt(1);

export function uint32Key(value: number): string {
  return String.fromCharCode(
    value >>> 24,
    (value >>> 16) & 0xff,
    (value >>> 8) & 0xff,
    value & 0xff,
  );
}

/** Any safe integer, big-endian, so that keys sort as the numbers do. */
export function idKey(id: number): string {
  return uint32Key(Math.floor(id / 2 ** 32)).slice(1) + uint32Key(id >>> 0);
}

/** The id at position `index` of a key that is a tag and then ids. */
export function idInKey(key: string, index = 0): number {
  const start = 1 + index * ID_BYTES;
  let id = 0;
  for (let at = start; at < start + ID_BYTES; at++) id = id * 256 + key.charCodeAt(at);
  return id;
}

/** The bounds of the keys that begin with `prefix`. */
export function prefixRange(prefix: string): [from: string, to: string] {
  let end = prefix.length;
  while (prefix[end - 1] === '\xff') end--;
  return [prefix, prefix.slice(0, end - 1) + String.fromCharCode(prefix.charCodeAt(end - 1) + 1)];
}

/** The whole key of one of the server's own rows. */
export const ownKey = (key: string): string => uint16Key(OWN_SLOT) + key;
