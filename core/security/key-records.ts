import { z } from 'zod';
import { ADMIN_KEY, clientClaimsSchema, PROVISIONER_KEY } from './keys.ts';

/** With these, all records fit in one frame. */
export const MAX_KEY_RECORDS = 4096;
export const MAX_SHOWN_PATH = 200;

export const keyNameSchema = z
  .string()
  .regex(
    /^[A-Za-z0-9][\w.@-]{0,63}$/,
    'a name is 1 to 64 letters, digits and any of ._@- after the first',
  )
  .refine(
    (name) => name !== ADMIN_KEY && name !== PROVISIONER_KEY && !name.startsWith('pvc-'),
    "that name is one of the operator's keys, which change when the cluster key is rotated",
  );

export const keyRecordSchema = clientClaimsSchema
  .pick({ root: true, readOnly: true, user: true })
  .extend({
    name: keyNameSchema,
    /** Of its root when it was created, for people to read. */
    path: z.string().max(MAX_SHOWN_PATH),
    expiresAtMs: z.int().nullable(),
    revoked: z.boolean(),
  });

/**
 * What the cluster remembers of the keys of one name. Every server has a copy, and none holds a
 * secret.
 */
export type KeyRecord = z.infer<typeof keyRecordSchema>;

/** The same in any order, so copies agree however they met. A revocation is never undone. */
export function mergeRecords(left: KeyRecord, right: KeyRecord | undefined): KeyRecord {
  if (!right) return left;
  const lifeOf = ({ expiresAtMs }: KeyRecord): number => expiresAtMs ?? Number.MAX_SAFE_INTEGER;
  const rest = ({ root, readOnly, user, path }: KeyRecord): string =>
    JSON.stringify([root, readOnly, user, path]);
  const isLater =
    lifeOf(left) === lifeOf(right) ? rest(left) > rest(right) : lifeOf(left) > lifeOf(right);
  return { ...(isLater ? left : right), revoked: left.revoked || right.revoked };
}

/** One for each name, in the order of the names. */
export function unionOf(records: KeyRecord[]): KeyRecord[] {
  const byName = new Map<string, KeyRecord>();
  for (const record of records)
    byName.set(record.name, mergeRecords(record, byName.get(record.name)));
  return [...byName.values()].sort((left, right) => (left.name < right.name ? -1 : 1));
}
