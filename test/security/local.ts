import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { type ConnectionFile, connect } from '../../client/index.ts';
import { type Keyring, parseKeyring } from '../../core/security/keyring.ts';
import { localConditions } from '../../operator/runtime/local/progress.ts';
import type { LocalCluster } from '../support/local-cluster.ts';

export const ROOT = { uid: 0, gid: 0, groups: [] };

export const connectionIn = async (file: string): Promise<ConnectionFile> =>
  JSON.parse(await readFile(file, 'utf8'));

export async function keyringOn({ directory }: LocalCluster): Promise<Keyring> {
  return parseKeyring(await readFile(join(directory, 'cluster.key'), 'utf8'), 'the key file');
}

export async function clientOf(file: string) {
  const client = await connect(file, { user: ROOT });
  onTestFinished(() => client.close());
  return client;
}

export function expectRefused(connection: ConnectionFile | string, reason: RegExp): Promise<void> {
  return expect(connect(connection).then((client) => client.close())).rejects.toMatchObject({
    code: 'EKEYREJECTED',
    message: expect.stringMatching(reason),
  });
}

/** All that a cluster shows to people who have no key, and its status. */
export async function shownBy(local: LocalCluster): Promise<Record<string, string>> {
  const { members } = await local.status();
  const { httpAddress } = JSON.parse(
    await readFile(join(local.directory, 'operator.json'), 'utf8'),
  );
  const shown = {
    status: await local.run('status'),
    'status --json': await local.run('status', '--json'),
    'list-keys': await local.run('list-keys', '--json'),
    conditions: JSON.stringify(await localConditions(local.directory)),
  };
  for (const url of [
    `http://${httpAddress}/metrics`,
    ...members.map(({ metricsUrl }) => metricsUrl),
  ])
    shown[url] = await (await fetch(url)).text();
  for (const folder of ['logs', 'tables']) {
    for (const name of await readdir(join(local.directory, folder)))
      if (!name.endsWith('.tmp'))
        shown[name] = await readFile(join(local.directory, folder, name), 'utf8');
  }
  for (const { name, pid } of members)
    shown[`arguments of ${name}`] = await readFile(`/proc/${pid}/cmdline`, 'utf8');
  return shown;
}
