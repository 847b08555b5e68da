import { idKey } from '../schema/keys.ts';

/**
 * (session, kind, id): an index of what each session holds in this slot, for cleaning up after it.
 */
export const SESSION_RESOURCE_TAG = 'j';

const KINDS = { upload: 'u', open: 'o', lock: 'l', delegation: 'd' } as const;
const SESSION_CHARACTERS = 16;

export type ResourceKind = keyof typeof KINDS;

export const sessionResourceKey = (session: string, kind: ResourceKind, id: number): string =>
  SESSION_RESOURCE_TAG + session + KINDS[kind] + idKey(id);
export const sessionInKey = (key: string): string => key.slice(1, 1 + SESSION_CHARACTERS);

/** The kind, and a key whose one id is that of the chunk, file or directory. */
export function resourceInKey(key: string): [kind: ResourceKind, idKey: string] {
  const rest = key.slice(1 + SESSION_CHARACTERS);
  return [
    (Object.keys(KINDS) as ResourceKind[]).find((kind) => KINDS[kind] === rest[0]) as ResourceKind,
    rest,
  ];
}
