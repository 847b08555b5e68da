import { mkdir, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import type { ConnectionFile, FileHandle } from '../../client/index.ts';
import type { TlsIdentity } from '../../core/environment.ts';
import type { Keyring } from '../../core/security/keyring.ts';
import { CERTIFICATE_LIFE_MS } from '../../operator/plan/servers/rotation.ts';
import { issueCertificates } from '../../operator/reconcile/keys/issuer.ts';
import { apply as applyFile } from '../../operator/runtime/local/commands.ts';
import { pathsOf } from '../../operator/runtime/local/files.ts';
import { findServers } from '../../operator/runtime/local/server-process.ts';
import { waitUntilReady } from '../../operator/runtime/local/waiting.ts';
import { localStage } from '../scenario/local-stage.ts';
import { conditionOf, kill, manifestOf } from '../scenario/operator.ts';
import { underLoad } from '../scenario/stage.ts';
import { LocalCluster } from '../support/local-cluster.ts';
import { clientOf, connectionIn, expectRefused, keyringOn, ROOT, shownBy } from './local.ts';
import { expectNoSecret, spellingsOf } from './secrets.ts';

// The tests share one cluster and one open file, and each starts where the one before it ended.

const BLOCK = 40_000;
let local: LocalCluster;
let pids: Record<string, number>;
let handle: FileHandle;
let blocks = 0;
const keyrings: Keyring[] = [];
const connections: ConnectionFile[] = [];

beforeAll(async () => {
  local = await LocalCluster.start(manifestOf({ cluster: { logLevel: 'debug' } }));
  pids = await serverPids();
  handle = await (await local.connect({ user: ROOT })).open('/open', {
    write: true,
    read: true,
    create: true,
  });
  await settled();
});
afterAll(() => local?.remove());

async function serverPids(): Promise<Record<string, number>> {
  return Object.fromEntries(
    (await findServers(pathsOf(local.directory))).map(({ name, process }) => [name, process.pid]),
  );
}

async function apply(security: object): Promise<void> {
  const manifest = manifestOf({
    cluster: { logLevel: 'debug', security: { overlapSeconds: 0, ...security } },
  });
  await applyFile(pathsOf(local.directory), await local.manifest(manifest));
}

/**
 * Resolves with the connection file before this change, once no server has restarted and the open
 * file still works.
 */
async function settled(): Promise<ConnectionFile> {
  await waitUntilReady(pathsOf(local.directory), { timeoutMs: 300_000 });
  await handle.write(blocks * BLOCK, Buffer.alloc(BLOCK, ++blocks));
  expect(await handle.read(0, BLOCK)).toEqual(Buffer.alloc(BLOCK, 1));
  expect(await serverPids()).toEqual(pids);
  keyrings.push(await keyringOn(local));
  connections.push(await connectionIn(local.connectionFile));
  return connections.at(-2);
}

const change = (security: object): Promise<ConnectionFile> => apply(security).then(settled);
const loaded = (what: string, disturb: () => Promise<unknown>) =>
  underLoad(localStage(local), what, disturb);

async function storeSecret(
  name: string,
  { authority, certificate, privateKey }: TlsIdentity,
): Promise<void> {
  const [folder, draft] = [
    join(local.directory, 'secrets', name),
    join(local.directory, 'secrets', 'draft'),
  ];
  await mkdir(draft, { recursive: true });
  const files = { 'ca.crt': authority, 'tls.crt': certificate, 'tls.key': privateKey };
  for (const [file, text] of Object.entries(files)) await writeFile(join(draft, file), text);
  await rm(folder, { recursive: true, force: true });
  await rename(draft, folder);
}

test('TLS is off by default, and is turned on under load; plain clients work until the overlap ends', async () => {
  expect(connections[0].tls).toBeUndefined();
  await loaded('turning TLS on', async () => {
    const plain = await change({ tls: { enabled: true }, overlapSeconds: 3600 });
    const file = join(local.scratch, 'plain.json');
    await writeFile(file, JSON.stringify(plain));
    expect(await (await clientOf(file)).stat('/open')).toMatchObject({ type: 'file' });
    expect((await conditionOf(local, 'KeysCurrent')).message).toMatch(
      /^connections without TLS are accepted until/,
    );
    await change({ tls: { enabled: true } });
    await expectRefused(plain, /requires TLS/);
  });
  expect(await conditionOf(local, 'KeysCurrent')).toMatchObject({ status: 'True' });
});

test('the cluster key and the certificates are replaced under load, and neither old one works', async () => {
  const [renewed, forgotten] = ['renewed', 'forgotten'].map((name) =>
    join(local.scratch, `${name}.json`),
  );
  await local.run('create-key', 'renewed', renewed);
  await local.run('create-key', 'forgotten', forgotten);
  const [following, stranded] = [await clientOf(renewed), await clientOf(forgotten)];
  await loaded('rotating keys and certificates', async () => {
    const old = await change({ tls: { enabled: true }, rotatedAt: 'first', overlapSeconds: 3600 });
    await local.run('create-key', 'renewed', renewed);
    await stranded.writeFile('/during', '');
    await change({ tls: { enabled: true }, rotatedAt: 'first' });
    const now = connections.at(-1);
    await expectRefused({ ...now, key: old.key }, /key was refused/);
    await expectRefused(
      { ...now, tls: { ...old.tls, authority: now.tls.authority } },
      /caller's certificate/,
    );
  });
  await following.writeFile('/after', '');
  await expect(stranded.writeFile('/after', '')).rejects.toMatchObject({ code: 'EKEYREJECTED' });
});

test('a rotation waits for a server that has not read it, and a new operator finishes it', async () => {
  const before = connections.at(-1);
  await loaded('rotating with a frozen server and a killed operator', async () => {
    process.kill(pids['demo-osd-1'], 'SIGSTOP');
    try {
      await apply({ tls: { enabled: true }, rotatedAt: 'second' });
      await expect
        .poll(async () => (await conditionOf(local, 'KeysCurrent'))?.message)
        .toBe('waiting for demo-osd-1 to read the new key file');
      expect((await connectionIn(local.connectionFile)).key).toBe(before.key);
      await kill(await local.operatorPid());
    } finally {
      process.kill(pids['demo-osd-1'], 'SIGCONT');
    }
    await local.run('up', '--detach');
    await expectRefused(await settled(), /certificate is not trusted/);
  });
});

test("the user's Secrets replace the certificates under load, and bad ones are named and change nothing", async () => {
  const tls = { secretName: 'servers', clientSecretName: 'clients' };
  const [own, other] = [await issueCertificates(Date.now()), await issueCertificates(Date.now())];
  const expired = await issueCertificates(Date.now() - CERTIFICATE_LIFE_MS - 60_000);
  const complaint = () => expect.poll(async () => (await conditionOf(local, 'Ready'))?.message);
  await loaded("taking the user's certificates", async () => {
    await apply({ tls });
    await complaint().toContain('there is no Secret servers');
    await storeSecret('clients', own.client);
    for (const [identity, cause] of [
      [{ ...own.server, authority: '' }, /Secret servers must have ca.crt/],
      [
        { ...own.server, privateKey: other.server.privateKey },
        /Secret servers: .*key values mismatch/,
      ],
      [expired.server, /server's certificate is not trusted \(CERT_HAS_EXPIRED/],
      [own.client, /server's certificate is not trusted \(INVALID_PURPOSE/],
      [
        { ...other.server, authority: own.server.authority },
        /server's certificate is not trusted \(UNABLE_TO/,
      ],
    ] as const) {
      await storeSecret('servers', identity);
      await complaint().toMatch(cause);
    }
    expect(await keyringOn(local)).toEqual(keyrings.at(-1));

    await storeSecret('servers', own.server);
    const issued = await settled();
    expect(connections.at(-1)).toMatchObject({
      key: issued.key,
      tls: { certificate: own.client.certificate },
    });
    await expectRefused(issued, /certificate is not trusted/);
    await storeSecret('clients', other.client);
    await storeSecret('servers', other.server);
    await expectRefused(await settled(), /certificate is not trusted/);
    expect(connections.at(-1).tls.certificate).toBe(other.client.certificate);
  });
});

test('TLS is turned off under load, and a client that has a certificate never falls back', async () => {
  await loaded('turning TLS off', async () =>
    expectRefused(await change({}), /the server does not use TLS/),
  );
  expect(connections.at(-1).tls).toBeUndefined();
});

test('a deleted key file comes back, all files are whole, and no secret of any generation is on show', async () => {
  await rm(join(local.directory, 'cluster.key'));
  await expect.poll(() => keyringOn(local)).toEqual(keyrings.at(-1));
  const whole = Buffer.concat(
    Array.from({ length: blocks }, (_, block) => Buffer.alloc(BLOCK, block + 1)),
  );
  expect((await (await local.connect({ user: ROOT })).readFile('/open')).equals(whole)).toBe(true);
  await local.run('fsck');
  const shown = await shownBy(local);
  expect(shown['operator.log']).toMatch(/KeysRotated[\s\S]*OldKeysDropped/);
  expectNoSecret(shown, spellingsOf(keyrings, connections));
});
