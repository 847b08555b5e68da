import { existsSync } from 'node:fs';
import { type Command, InvalidArgumentError } from 'commander';
import { DirPathError } from '../../core/errors.ts';
import type { KeyRecord } from '../../core/security/key-records.ts';
import { writeFileDurably } from '../../core/system/durable-file.ts';
import { readTextFile } from '../../core/text.ts';
import { bytesOf, owner } from '../common/arguments.ts';
import { withCluster } from '../common/locate.ts';
import { formatTable, print, printJson } from '../common/output.ts';

const UNIT_MS = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

interface CreateOptions {
  path: string;
  readOnly?: boolean;
  user?: { uid: number; gid: number };
  expiresIn?: number;
}

function lifetimeMs(text: string): number {
  const [, count, unit] = /^([1-9]\d{0,5})([smhd])$/.exec(text) ?? [];
  if (!count) throw new InvalidArgumentError('Give a number and s, m, h or d, such as 30d.');
  return Number(count) * UNIT_MS[unit as keyof typeof UNIT_MS];
}

function user(text: string): CreateOptions['user'] {
  const { uid, gid = uid } = owner(text);
  if (uid === undefined || gid === undefined || Math.max(uid, gid) >= 2 ** 32)
    throw new InvalidArgumentError('Give UID or UID:GID, each below 4294967296.');
  return { uid, gid };
}

/** Only an earlier key of the same name is replaced. */
async function checkDestination(file: string, name: string): Promise<void> {
  if (file === '-' || !existsSync(file)) return;
  const { keyOf, parseConnectionFile } = await import('../../core/security/connection-file.ts');
  const held = await readTextFile(file)
    .then((text) => JSON.parse(keyOf(parseConnectionFile(text, file)).claims).id)
    .catch(() => undefined);
  if (held !== name)
    throw new DirPathError(
      'EEXIST',
      `${file} exists and is not the key ${name}; choose another file`,
    );
}

async function create(
  name: string,
  file: string,
  options: CreateOptions,
  command: Command,
): Promise<void> {
  const { createKey } = await import('../../client/admin/keys.ts');
  const { expiryMsOf } = await import('../../core/security/tls.ts');
  await checkDestination(file, name);
  const { path, readOnly = false, user = null, expiresIn } = options;
  const expiresAtMs = expiresIn === undefined ? null : Date.now() + expiresIn;
  const connection = await withCluster(command, (cluster) =>
    createKey(cluster, { name, path: bytesOf(path), readOnly, user, expiresAtMs }),
  );
  const text = `${JSON.stringify(connection, null, 2)}\n`;
  if (file === '-') return print(text);
  await writeFileDurably(file, text);
  const ends = [
    ...(expiresAtMs ? [expiresAtMs] : []),
    ...(connection.tls ? [expiryMsOf(connection.tls)] : []),
  ];
  const until = ends.length > 0 ? `${new Date(Math.min(...ends)).toISOString()}, or ` : '';
  await print(
    `Wrote the key ${name} to ${file}. It works until ${until}the cluster's keys are rotated.\n`,
  );
}

function shown({ name, path, readOnly, user, expiresAtMs, revoked }: KeyRecord) {
  const isExpired = expiresAtMs !== null && expiresAtMs <= Date.now();
  const expiresAt = expiresAtMs === null ? null : new Date(expiresAtMs).toISOString();
  const unrevokedState = isExpired ? 'expired' : 'active';
  return { name, state: revoked ? 'revoked' : unrevokedState, path, readOnly, user, expiresAt };
}

async function list({ json }: { json?: boolean }, command: Command): Promise<void> {
  const { listKeys } = await import('../../client/admin/keys.ts');
  const keys = (await withCluster(command, listKeys)).map(shown);
  if (json) return printJson(keys);
  const rows = keys.map(({ name, state, path, readOnly, user, expiresAt }) => {
    const who = user ? `${user.uid}:${user.gid}` : 'any';
    return [name, state, readOnly ? 'read' : 'write', who, expiresAt ?? 'never', path];
  });
  await print(formatTable([['NAME', 'STATE', 'ACCESS', 'USER', 'EXPIRES', 'PATH'], ...rows]));
}

async function revoke(name: string, _: unknown, command: Command): Promise<void> {
  const { revokeKey } = await import('../../client/admin/keys.ts');
  const missed = await withCluster(command, (cluster) => revokeKey(cluster, name));
  const rest =
    missed.length > 0 ? ` No answer from ${missed.join(', ')}; the operator will pass it on.` : '';
  await print(`Revoked the key ${name}.${rest}\n`);
}

export function addKeyCommands(program: Command): void {
  program
    .command('create-key')
    .description('write a connection file with a new client key, or renew one')
    .argument('<name>', 'the name to list and revoke it by')
    .argument('<file>', 'where to write it; - is standard output')
    .option('--path <directory>', 'the directory that it sees as /', '/')
    .option('--read-only', 'let it change nothing')
    .option('--user <uid[:gid]>', 'make it act as this user only (default gid: the uid)', user)
    .option(
      '--expires-in <time>',
      'how long it works, such as 90m, 12h or 30d (default: no limit)',
      lifetimeMs,
    )
    .action(create);
  program
    .command('list-keys')
    .description('list the client keys that have been created')
    .option('--json', 'print JSON')
    .action(list);
  program
    .command('revoke-key')
    .description('refuse every client key of this name for good, and close its connections')
    .argument('<name>', 'as list-keys shows it')
    .action(revoke);
}
