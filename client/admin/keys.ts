import { isDeepStrictEqual } from 'node:util';
import { type Member, ROLES, versionsOf } from '../../core/cluster/table.ts';
import { displayName } from '../../core/display.ts';
import { within } from '../../core/environment.ts';
import { DirPathError, isTransient } from '../../core/errors.ts';
import { exchangeKeyRecords } from '../../core/protocol/control-procedures.ts';
import { fetchTables } from '../../core/routing/control.ts';
import type { ConnectionFile } from '../../core/security/connection-file.ts';
import {
  type KeyRecord,
  keyNameSchema,
  MAX_SHOWN_PATH,
  unionOf,
} from '../../core/security/key-records.ts';
import { clientKey, formatKey, isAdmin } from '../../core/security/keys.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { DirPathClient } from '../library/client.ts';

const ANSWER_MS = 10_000;
const MAX_SEEDS = 16;

export interface KeyRequest {
  name: string;
  path: Buffer;
  readOnly: boolean;
  user: KeyRecord['user'];
  expiresAtMs: number | null;
}

const membersOf = (cluster: Cluster): Member[] =>
  ROLES.flatMap((role) => cluster.table(role).members);

/**
 * Sends `records` to every member and collects the records that each has. It goes to the members
 * directly, so it needs no operator. `missed` names those that did not answer.
 */
async function exchange(
  cluster: Cluster,
  records: KeyRecord[],
): Promise<{ all: KeyRecord[]; missed: string[] }> {
  const { pool, tables, environment } = cluster;
  if (!isAdmin(cluster.claims))
    throw new DirPathError(
      'EPERM',
      "this needs the admin key; use the cluster's own connection file",
    );
  const ask = async (member: Member): Promise<KeyRecord[]> => {
    const answer = await pool.call(member, exchangeKeyRecords, records);
    for (const table of await fetchTables(pool, member, versionsOf(tables.latest)))
      tables.offer(table);
    return answer;
  };
  const members = membersOf(cluster);
  const answers = await Promise.all(
    members.map((member) =>
      within(environment.clock, ANSWER_MS, ask(member)).catch((error) =>
        isTransient(error) ? undefined : Promise.reject(error),
      ),
    ),
  );
  const answered = new Set(members.filter((_, index) => answers[index]).map(({ id }) => id));
  if (answered.size === 0)
    throw new DirPathError('ETIMEDOUT', 'no server answered; see `dirpath status`');
  const missed = membersOf(cluster).filter(({ id }) => !answered.has(id));
  return {
    all: unionOf(answers.flatMap((answer) => answer ?? [])),
    missed: missed.map(({ name }) => name),
  };
}

export async function listKeys(cluster: Cluster): Promise<KeyRecord[]> {
  return (await exchange(cluster, [])).all;
}

async function recordOf(cluster: Cluster, name: string): Promise<KeyRecord | undefined> {
  const fault = keyNameSchema.safeParse(name).error?.issues[0]?.message;
  if (fault) throw new DirPathError('EINVAL', `${name}: ${fault}`);
  return (await listKeys(cluster)).find((record) => record.name === name);
}

/** A name can be used again with the same limits, for a later expiry or after a rotation. */
export async function createKey(cluster: Cluster, request: KeyRequest): Promise<ConnectionFile> {
  const { name, readOnly, user, expiresAtMs } = request;
  const before = await recordOf(cluster, name);
  const { type, id: root } = await new DirPathClient(cluster, { uid: 0, gid: 0 }).stat(
    request.path,
  );
  const path = displayName(request.path);
  if (type !== 'directory') throw new DirPathError('ENOTDIR', `${path}: not a directory`);
  if (before?.revoked)
    throw new DirPathError('EEXIST', `the key ${name} has been revoked; choose another name`);
  if (
    before &&
    !isDeepStrictEqual([before.root, before.readOnly, before.user], [root, readOnly, user])
  )
    throw new DirPathError(
      'EEXIST',
      `the key ${name} exists with other limits; choose another name`,
    );
  const limits = { root, readOnly, user };
  await exchange(cluster, [
    { name, ...limits, path: path.slice(0, MAX_SHOWN_PATH), expiresAtMs, revoked: false },
  ]);

  const { secret, tls } = cluster.keys.current;
  const key = clientKey(secret, name, {
    ...limits,
    expiresAtMs: expiresAtMs ?? undefined,
    byAdmin: true,
  });
  const servers = membersOf(cluster).map(({ address }) => address);
  return {
    format: 1,
    servers: servers.slice(0, MAX_SEEDS),
    key: formatKey(key),
    ...(tls && { tls }),
  };
}

/**
 * Resolves with the members that have yet to hear of it. All others have closed its connections.
 */
export async function revokeKey(cluster: Cluster, name: string): Promise<string[]> {
  const record = await recordOf(cluster, name);
  if (!record)
    throw new DirPathError('ENOENT', `there is no key named ${name}; see \`dirpath list-keys\``);
  return (await exchange(cluster, [{ ...record, revoked: true }])).missed;
}
