import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFile, rm, stat, writeFile } from 'node:fs/promises';
import * as net from 'node:net';
import { join } from 'node:path';
import * as tls from 'node:tls';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import type { ConnectionFile, FileHandle } from '../../client/index.ts';
import { openCluster } from '../../client/library/connect.ts';
import { splitAddress } from '../../core/address.ts';
import { READ } from '../../core/filesystem/permissions.ts';
import { capacity, exchangeKeyRecords } from '../../core/protocol/control-procedures.ts';
import { resolve } from '../../core/protocol/index-operations.ts';
import { lookup, readLayout } from '../../core/protocol/mds-operations.ts';
import { readChunk } from '../../core/protocol/osd-operations.ts';
import { keyOf } from '../../core/security/connection-file.ts';
import { clusterKeyOf, type Keyring } from '../../core/security/keyring.ts';
import { clientKey, deriveKey, formatKey } from '../../core/security/keys.ts';
import { connectTls, tlsServer } from '../../core/security/tls.ts';
import { systemEnvironment } from '../../core/system/environment.ts';
import { ConnectionPool } from '../../core/wire/pool.ts';
import { CHUNK_GRANT_MS, Grants } from '../../node/service/grants.ts';
import { CERTIFICATE_LIFE_MS } from '../../operator/plan/servers/rotation.ts';
import { issueCertificates } from '../../operator/reconcile/keys/issuer.ts';
import { kill, manifestOf, serverPids } from '../scenario/operator.ts';
import { LocalCluster } from '../support/local-cluster.ts';
import { clientOf, connectionIn, expectRefused, keyringOn, ROOT, shownBy } from './local.ts';
import { expectNoSecret, spellingsOf } from './secrets.ts';

// One cluster with TLS, as on Kubernetes. Each test starts where the one before it ended.

const CONTENT = Buffer.alloc(50_000, 'confidential');
const specOf = (mds: number) =>
  manifestOf({
    mds,
    osd: { replicas: 1 },
    cluster: { copies: 1, logLevel: 'debug', security: { tls: { enabled: true } } },
  });
let local: LocalCluster;
let admin: ConnectionFile;
let keyring: Keyring;
const created: ConnectionFile[] = [];

beforeAll(async () => {
  local = await LocalCluster.start(specOf(1));
  [admin, keyring] = [await connectionIn(local.connectionFile), await keyringOn(local)];
  const fs = await local.connect({ user: ROOT });
  await fs.mkdir('/team', { mode: 0o777 });
  await fs.writeFile('/team/file', CONTENT);
  await fs.writeFile('/outside', 'outside');
});
afterAll(() => local?.remove());

async function createKey(name: string, ...flags: string[]): Promise<string> {
  const file = join(local.scratch, `${name}.json`);
  expect(await local.run('create-key', name, file, ...flags)).toContain(`Wrote the key ${name}`);
  created.push(await connectionIn(file));
  return file;
}

function poolOf(connection: ConnectionFile): ConnectionPool {
  const pool = new ConnectionPool(systemEnvironment, keyOf(connection));
  onTestFinished(() => pool.close());
  return pool;
}

const ask = (pool: ConnectionPool, address: string) => pool.call({ address }, capacity, null);
const fails = (work: Promise<unknown>, code: string, message = /./) =>
  expect(work).rejects.toMatchObject({ code, message: expect.stringMatching(message) });

async function expectFailure(message: RegExp, ...args: string[]): Promise<void> {
  expect(await local.attempt(...args)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(message),
  });
}

/** A relay of the test's own in front of the index. Resolves with its address. */
async function relay(join: (near: net.Socket, far: net.Socket) => void): Promise<string> {
  const server = net.createServer((near) => {
    const far = net.connect(splitAddress(admin.servers[0]));
    for (const socket of [near, far])
      socket.on('error', () => {}).on('close', () => [near.destroy(), far.destroy()]);
    join(near, far);
  });
  onTestFinished(() => void server.close());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `127.0.0.1:${(server.address() as net.AddressInfo).port}`;
}

describe('every server refuses', () => {
  const byEach = async (connection: ConnectionFile, reason: RegExp): Promise<void> => {
    expect(admin.servers).toHaveLength(3);
    for (const server of admin.servers)
      await expectRefused({ ...connection, servers: [server] }, reason);
  };

  test('the right key without TLS', () => byEach({ ...admin, tls: undefined }, /requires TLS/));

  test('the right certificate with a wrong or damaged key', async () => {
    await byEach(
      { ...admin, key: formatKey(clientKey(randomBytes(32), 'admin')) },
      /key was refused/,
    );
    await byEach({ ...admin, key: 'dirpath1.e30.e30' }, /key is damaged/);
  });

  test("the right key with another cluster's certificate, whose holder in turn refuses the server", async () => {
    const { client } = await issueCertificates(Date.now());
    await byEach(
      { ...admin, tls: { ...client, authority: admin.tls.authority } },
      /caller's certificate is not trusted/,
    );
    await byEach({ ...admin, tls: client }, /server's certificate is not trusted/);
  });

  test('a caller with no certificate, or with one and no key', async () => {
    const { authority: ca, certificate: cert, privateKey: key } = admin.tls;
    const request = Buffer.of(0, 0, 0, 10, 0x93, 1, 0xa6, ...Buffer.from('tables'), 0xc0);
    for (const server of admin.servers) {
      for (const [shown, reason] of [
        [{}, 'certificate is not trusted'],
        [{ cert, key }, 'malformed login'],
      ] as const) {
        const socket = tls.connect({
          ...splitAddress(server),
          ca,
          ...shown,
          checkServerIdentity: () => undefined,
        });
        let answer = '';
        socket.on('error', () => {}).on('data', (bytes) => (answer += bytes));
        if ('cert' in shown) socket.write(request);
        await new Promise((resolve) => socket.on('close', resolve));
        expect(answer).toContain(reason);
        expect(answer).not.toContain('members');
      }
    }
  });

  test('anything older than TLS 1.3', async () => {
    const { authority: ca, certificate: cert, privateKey: key } = admin.tls;
    const socket = tls.connect({
      ...splitAddress(admin.servers[0]),
      ca,
      cert,
      key,
      maxVersion: 'TLSv1.2',
    });
    await expect(once(socket, 'secureConnect')).rejects.toThrow(/protocol version/);
  });
});

describe('the connection', () => {
  test('shows nothing to a relay that passes it on', async () => {
    const seen: Buffer[] = [];
    const address = await relay((near, far) => {
      near.pipe(far).pipe(near);
      for (const socket of [near, far]) socket.on('data', (bytes) => seen.push(bytes));
    });
    expect(await ask(poolOf(admin), address)).toHaveProperty('freeBytes');
    expect(seen.length).toBeGreaterThan(0);
    expect(Buffer.concat(seen).toString('latin1')).not.toMatch(
      /protocols|admin|capacity|freeBytes/,
    );
  });

  test('fails at a relay that opens it, even with both certificates', async () => {
    const { server, client } = keyring.current.certificates;
    const address = await relay((near, far) => {
      const [onward] = connectTls({ socket: far }, client);
      tlsServer([server], (opened) =>
        opened
          .on('error', () => {})
          .pipe(onward)
          .pipe(opened),
      ).emit('connection', near);
      far.removeAllListeners('close');
    });
    await fails(ask(poolOf(admin), address), 'EKEYREJECTED', /key was refused/);
  });

  test('is refused by a caller if the certificates have expired', async () => {
    const { server, client } = await issueCertificates(Date.now() - CERTIFICATE_LIFE_MS - 60_000);
    const frame = Buffer.from([0, 0, 0, 0]);
    const listener = await systemEnvironment.network.listen(
      '127.0.0.1:0',
      (socket) => [socket.write([frame]), socket.close()],
      () => [server],
    );
    onTestFinished(() => listener.close());
    await fails(
      ask(poolOf({ ...admin, tls: client }), listener.address),
      'EKEYREJECTED',
      /CERT_HAS_EXPIRED/,
    );
  });
});

describe('a created key', () => {
  test('is confined, read-only or tied to a user as asked, and is listed', async () => {
    const file = await createKey('reader', '--path', '/team', '--read-only');
    expect((await stat(file)).mode & 0o777).toBe(0o600);
    const reader = await clientOf(file);
    expect(await reader.readFile('/file')).toEqual(CONTENT);
    await fails(reader.readFile('../outside'), 'ENOENT');
    await fails(reader.writeFile('/file', 'changed'), 'EROFS');

    const bob = await clientOf(await createKey('bob', '--user', '1001:50'));
    await bob.writeFile('/team/bobs', '');
    expect(await bob.stat('/team/bobs')).toMatchObject({ uid: 1001, gid: 50 });
    await fails(bob.writeFile('/outside', 'changed'), 'EACCES');
    expect(await local.run('list-keys')).toMatch(
      /\nbob +active +write +1001:50 +never +\/\nreader +active +read +any +never +\/team\n/,
    );
  });

  test('cannot be widened, make keys or undo a revocation', async () => {
    const full = await connectionIn(await createKey('full'));
    const { claims, secret } = keyOf(full);
    for (const key of [
      { claims: claims.replace('full', 'admin'), secret },
      deriveKey(secret, claims.replace('full', 'child')),
    ])
      await expectRefused({ ...full, key: formatKey(key) }, /key was refused/);
    await expectFailure(
      /needs the admin key/,
      '--connect',
      join(local.scratch, 'full.json'),
      'create-key',
      'child',
      '-',
    );
    await fails(poolOf(full).call({ address: admin.servers[0] }, exchangeKeyRecords, []), 'EPERM');

    await local.run('revoke-key', 'full');
    const target = { address: admin.servers[0] };
    const records = await poolOf(admin).call(target, exchangeKeyRecords, []);
    await poolOf(admin).call(
      target,
      exchangeKeyRecords,
      records.map((record) => ({ ...record, revoked: false })),
    );
    await fails(ask(poolOf(full), target.address), 'EKEYREJECTED', /revoked/);
  });

  test('is not made from bad input, nor over another file', async () => {
    await Promise.all([
      expectFailure(/admin: that name is one of the operator's/, 'revoke-key', 'admin'),
      expectFailure(/no key named raeder/, 'revoke-key', 'raeder'),
      expectFailure(/a name is 1 to 64/, 'create-key', 'a b', '-'),
      expectFailure(/full has been revoked/, 'create-key', 'full', '-'),
      expectFailure(/reader exists with other limits/, 'create-key', 'reader', '-'),
      expectFailure(/not a directory/, 'create-key', 'new', '-', '--path', '/outside'),
      expectFailure(/such as 30d/, 'create-key', 'new', '-', '--expires-in', '30'),
      expectFailure(/exists and is not the key new/, 'create-key', 'new', local.connectionFile),
    ]);
    expect(JSON.parse(await local.run('list-keys', '--json')).map(({ name }) => name)).toEqual([
      'bob',
      'full',
      'reader',
    ]);
  });

  test('stops working when it expires, and a renewal in its file revives the client with its open files', async () => {
    const file = await createKey('brief', '--expires-in', '1h');
    // Shortened to the least life in which this machine opens the file.
    const { claims } = keyOf(await connectionIn(file));
    let handle: FileHandle | undefined;
    for (let lifeMs = 1000; !handle; lifeMs *= 2) {
      const key = deriveKey(
        keyOf(admin).secret,
        JSON.stringify({ ...JSON.parse(claims), expiresAtMs: Date.now() + lifeMs }),
      );
      await writeFile(file, JSON.stringify({ ...admin, key: formatKey(key) }));
      handle = await clientOf(file)
        .then((client) => client.open('/team/file'))
        .catch((error) => (/expired/.test(error.message) ? undefined : Promise.reject(error)));
    }
    await expect
      .poll(() => handle.read(0, 50_000).catch(String))
      .toMatch(/the key brief expired at/);
    await expectRefused(file, /the key brief expired at/);
    await createKey('brief', '--expires-in', '2h');
    expect(await handle.read(0, 50_000)).toEqual(CONTENT);
  });

  test('is shut out when revoked: at once, on servers that were away or are new, and after a restart', async () => {
    const file = await createKey('leaked');
    const [client, leaked] = [await clientOf(file), await connectionIn(file)];
    const handle = await client.open('/team/file', { write: true });
    const [pids, operator] = [await serverPids(local), await local.operatorPid()];
    process.kill(operator, 'SIGSTOP');
    try {
      await kill(pids['demo-osd-0']);
      expect(await local.run('revoke-key', 'leaked')).toContain('No answer from demo-osd-0');
      await fails(
        handle.write(0, Buffer.from('late')),
        'EKEYREJECTED',
        /the key leaked has been revoked/,
      );
    } finally {
      process.kill(operator, 'SIGCONT');
    }
    await local.run('scale', 'mds', '2');
    await local.run('wait');
    const outcomes = async () => {
      const { members } = await local.status();
      return Promise.all(members.map(({ address }) => ask(poolOf(leaked), address).catch(String)));
    };
    const everywhere = Array(4).fill(expect.stringContaining('revoked'));
    await expect.poll(outcomes).toEqual(everywhere);

    await kill(...Object.values(await serverPids(local)));
    await local.run('down');
    await local.run('up', '--detach');
    expect(await outcomes()).toEqual(everywhere);
    expect(await (await clientOf(join(local.scratch, 'reader.json'))).readFile('/file')).toEqual(
      CONTENT,
    );
  });
});

test('an OSD serves a chunk only against a grant that is genuine, unexpired and for this key', async () => {
  const [cluster, other] = [
    await openCluster(local.connectionFile),
    await openCluster(join(local.scratch, 'bob.json')),
  ];
  onTestFinished(() => void [cluster.close(), other.close()]);
  const name = Buffer.from('file');
  const { target } = await cluster.call(resolve, {
    caller: ROOT,
    from: null,
    steps: [Buffer.from('team')],
  });
  const file = await cluster.call(lookup, {
    directory: cluster.locate(target, name),
    name,
    access: READ,
  });
  const [{ chunk: id, grant }] = (await cluster.call(readLayout, { file, offset: 0, length: 1 }))
    .extents;
  const read = (grant: Buffer, via = cluster) =>
    via.call(readChunk, { chunk: { id, grant }, offset: 0, length: 12 });
  const signed = (key: Buffer, ageMs: number, chunk = id) =>
    new Grants(key, { ...systemEnvironment.clock, wallMs: () => Date.now() - ageMs }).forChunk(
      cluster.claims,
      'read',
      chunk,
    ).grant;
  const grantKey = Buffer.from(keyring.grantKey, 'hex');

  for (const good of [grant, signed(grantKey, 0)])
    expect(String(await read(good))).toBe('confidential');
  const expired = signed(grantKey, CHUNK_GRANT_MS + 1000);
  await fails(read(expired), 'EKEYEXPIRED');
  const prolonged = Buffer.concat([expired.subarray(0, 16), grant.subarray(16)]);
  const forged = [
    prolonged,
    signed(keyOf(admin).secret, 0),
    signed(clusterKeyOf(keyring.current), 0),
    signed(grantKey, 0, id + 4096),
  ];
  for (const bad of [...forged, Buffer.alloc(grant.length)])
    await fails(read(bad), 'EACCES', /grant is not valid/);
  await expect(read(Buffer.alloc(0))).rejects.toMatchObject({
    code: expect.stringMatching(/EACCES|EINVAL/),
  });
  await fails(read(grant, other), 'EACCES', /grant is not valid/);
});

test('a damaged key file changes nothing, and no secret is in logs, status, metrics or errors', async () => {
  const keyFile = join(local.directory, 'cluster.key');
  const text = await readFile(keyFile, 'utf8');
  await writeFile(keyFile, text.replace('"clusterKey": "', '"clusterKey": x'));
  await expect
    .poll(() => readFile(join(local.directory, 'logs/demo-index-0.log'), 'utf8'))
    .toMatch(/is not a keyring: bad JSON.*keeping the keys in use/);
  const shown = await shownBy(local);
  await writeFile(keyFile, text);
  expect(shown.conditions).toContain('is not a keyring');
  expect(shown['demo-index-0.log']).toMatch(/requires TLS[\s\S]*revoked/);

  const swapped = join(local.scratch, 'swapped.json');
  await writeFile(
    swapped,
    JSON.stringify({ ...admin, tls: { ...admin.tls, certificate: admin.tls.privateKey } }),
  );
  shown.error = (await local.attempt('--connect', swapped, 'ls', '/')).stderr;
  expect(shown.error).toContain('is not a connection file: tls: is not an authority');
  const spellings = spellingsOf([keyring], [admin, ...created]);
  expectNoSecret(shown, spellings);
  for (const leak of [text, JSON.stringify(created[0]), admin.key])
    expect(() => expectNoSecret({ leak }, spellings)).toThrow();
});

test('without its key file a stopped cluster gets all new secrets, and keeps its files and revocations', async () => {
  await local.run('down');
  await rm(join(local.directory, 'cluster.key'));
  await local.run('up', '--detach');
  expectNoSecret({ keyring: JSON.stringify(await keyringOn(local)) }, [
    keyring.grantKey,
    keyring.current.clusterKey,
  ]);
  await expectRefused(admin, /certificate is not trusted/);
  expect(await (await clientOf(local.connectionFile)).readFile('/team/file')).toEqual(CONTENT);
  expect(await local.run('list-keys')).toMatch(/leaked +revoked/);
});
