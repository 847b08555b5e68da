import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import * as net from 'node:net';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { clusterStatus } from '../../client/admin/status.ts';
import type { Cluster } from '../../client/cluster/cluster.ts';
import { DirPathClient } from '../../client/library/client.ts';
import { openCluster } from '../../client/library/connect.ts';
import { splitAddress } from '../../core/address.ts';
import { decode, encode } from '../../core/codec.ts';
import { READ, WRITE } from '../../core/filesystem/permissions.ts';
import { MAX_FRAME_BYTES } from '../../core/limits.ts';
import { install, newerTables } from '../../core/protocol/control-procedures.ts';
import * as index from '../../core/protocol/index-operations.ts';
import * as mds from '../../core/protocol/mds-operations.ts';
import * as osd from '../../core/protocol/osd-operations.ts';
import { clientKey, formatKey, type Key, parseClusterKey } from '../../core/security/keys.ts';
import { FrameReader, lengthPrefix } from '../../core/wire/frames.ts';
import { proofOf } from '../../core/wire/messages.ts';
import { LocalCluster } from '../support/local-cluster.ts';

const ROOT = { uid: 0, gid: 0, groups: [] };
const ALICE = { uid: 1000, gid: 1000, groups: [] };
const BOB = { uid: 1001, gid: 1001, groups: [] };

let local: LocalCluster;
let clusterKey: Buffer;
let servers: string[];
let cluster: Cluster;
let admin: DirPathClient;
const opened: Cluster[] = [];

async function openWith(key: Key): Promise<Cluster> {
  opened.push(await openCluster({ format: 1, servers, key: formatKey(key) }));
  return opened.at(-1);
}

beforeAll(async () => {
  local = await LocalCluster.start(['--mds', '2', '--osd', '1', '--copies', '1']);
  clusterKey = parseClusterKey(await readFile(join(local.directory, 'cluster.key'), 'utf8'));
  ({ servers } = JSON.parse(await readFile(local.connectionFile, 'utf8')));
  cluster = await openWith(clientKey(clusterKey, 'test'));
  admin = new DirPathClient(cluster, ROOT);
  await admin.mkdir('/tenant/inner', { recursive: true });
  await admin.writeFile('/tenant/file', 'inside');
  await admin.writeFile('/secret', Buffer.alloc(50_000, 's'), { mode: 0o600 });
  const alice = admin.asUser(ALICE);
  await alice.mkdir('/alice/sub', { recursive: true });
  await alice.mkdir('/alice/private', { mode: 0o700 });
  await alice.mkdir('/alice/private/open', { mode: 0o777 });
  await alice.writeFile('/alice/file', 'hers');
});
afterAll(async () => {
  for (const each of opened) each.close();
  await local?.remove();
});

const fails = (work: Promise<unknown>, code: string, message = /./) =>
  expect(work).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
const bytes = (text: string) => Buffer.from(text);
const directoryAt = async (via: Cluster, caller, ...steps: string[]) =>
  via.locate(
    (await via.call(index.resolve, { caller, from: null, steps: steps.map(bytes) })).target,
    0,
  );
const lookup = (via: Cluster, directory, name: string, access) =>
  via.call(mds.lookup, { directory, name: bytes(name), access });

describe('a confined key', () => {
  let confined: Cluster;
  beforeAll(async () => {
    confined = await openWith(
      clientKey(clusterKey, 'tenant', { root: (await admin.stat('/tenant')).id }),
    );
  });

  test('sees its directory as the root, whatever the path or link', async () => {
    const tenant = new DirPathClient(confined, ROOT);
    await tenant.symlink('/secret', '/absolute');
    await tenant.symlink('../../secret', '/inner/relative');
    expect(String(await tenant.readFile('/../inner/../../file'))).toBe('inside');
    for (const path of ['/secret', '../secret', '/absolute', '/inner/relative'])
      await fails(tenant.readFile(path), 'ENOENT');
  });

  test('cannot start from an id outside, use the grant of another key, or see the members', async () => {
    await fails(confined.call(index.resolve, { caller: ROOT, from: 0, steps: [] }), 'ENOENT');
    await fails(lookup(confined, await directoryAt(cluster, ROOT), 'secret', READ), 'EACCES');
    await fails(clusterStatus(confined), 'EPERM', /unconfined/);
  });
});

test('a read-only key reads, and changes nothing', async () => {
  const reader = new DirPathClient(
    await openWith(clientKey(clusterKey, 'reader', { readOnly: true })),
    ROOT,
  );
  expect(await reader.readFile('/secret')).toEqual(Buffer.alloc(50_000, 's'));
  const changes = [
    () => reader.mkdir('/new'),
    () => reader.writeFile('/new', ''),
    () => reader.open('/secret', { write: true }),
    () => reader.truncate('/secret', 0),
    () => reader.symlink('x', '/new'),
    () => reader.link('/secret', '/new'),
    ...['/secret', '/tenant'].flatMap((path) => [
      () => reader.rename(path, '/new'),
      () => reader.rm(path, { recursive: true }),
      () => reader.chmod(path, 0),
      () => reader.setTimes(path, { mtimeNs: 0n }),
    ]),
  ];
  for (const change of changes) await fails(change(), 'EROFS');
});

test('a key tied to one uid acts as that user, whoever it says it is', async () => {
  const key = clientKey(clusterKey, 'bob', { user: { uid: BOB.uid, gid: BOB.gid } });
  const bob = new DirPathClient(await openWith(key), { ...ROOT, groups: [ALICE.gid] });
  await fails(bob.readFile('/secret'), 'EACCES');
  await bob.writeFile('/bobs', '');
  expect(await admin.stat('/bobs')).toMatchObject({ uid: BOB.uid, gid: BOB.gid });
  await fails(bob.chown('/bobs', { gid: ALICE.gid }), 'EPERM');
});

test('a key of another cluster, or one whose claims were edited, is refused', async () => {
  await fails(openWith(clientKey(randomBytes(32), 'test')), 'EKEYREJECTED');
  const { secret } = clientKey(clusterKey, 'reader', { readOnly: true });
  await fails(openWith({ claims: clientKey(clusterKey, 'reader').claims, secret }), 'EKEYREJECTED');
  await fails(openWith({ claims: '{"kind":"cluster"}', secret }), 'EKEYREJECTED');
  expect((await admin.stat('/secret')).size).toBe(50_000);
});

describe('requests that bypass the library', () => {
  test('meet owner, group and mode on the servers', async () => {
    const directory = await directoryAt(cluster, BOB, 'alice');
    const file = await lookup(cluster, directory, 'file', READ);
    const [name, data] = [bytes('new'), bytes('x')];
    const rename = (fromName: string) => ({
      from: directory,
      fromName: bytes(fromName),
      to: directory,
      toName: name,
      replace: true,
    });
    const refused = [
      [
        'EACCES',
        index.resolve,
        { caller: BOB, from: null, steps: ['alice', 'private', 'open'].map(bytes) },
      ],
      [
        'EACCES',
        index.resolve,
        { caller: BOB, from: (await admin.stat('/alice/private/open')).id, steps: [] },
      ],
      ['EACCES', index.mkdir, { directory, name, mode: 0 }],
      ['EACCES', index.removeDirectory, { directory, name: bytes('sub'), isDirectory: true }],
      ['EACCES', index.renameDirectory, rename('sub')],
      ['EPERM', index.setDirectoryOwnership, { directory, mode: 0o777 }],
      [
        'EACCES',
        mds.list,
        {
          directory: await directoryAt(cluster, BOB, 'alice', 'private'),
          cursor: null,
          limit: 1,
          withAttributes: false,
        },
      ],
      ['EACCES', mds.create, { directory, name, mode: 0, access: 0, exclusive: false, data }],
      ['EACCES', mds.makeNode, { directory, name, node: { type: 'symlink', target: data } }],
      ['EPERM', mds.link, { directory: await directoryAt(cluster, BOB), name, file }],
      ['EACCES', mds.unlink, { directory, name: bytes('file'), isDirectory: false }],
      ['EACCES', mds.rename, rename('file')],
      ['EPERM', mds.setDirectoryTimes, { directory, mtimeNs: 0n }],
      ['EACCES', mds.open, { file, access: WRITE }],
      ['EPERM', mds.setAttributes, { file, uid: BOB.uid }],
      ['EBADF', mds.writeInline, { file, offset: 0, data }],
      ['EBADF', mds.truncate, { file, size: 0 }],
      ['EBADF', mds.writeSmall, { file, ranges: [{ offset: 0, data: Buffer.of(1) }] }],
      ['EBADF', mds.allocateChunks, { file, count: 1, session: await cluster.session.id() }],
      ['EINVAL', mds.lookup, { directory, name: bytes('private/open'), access: 0 }],
      ['EINVAL', mds.lookup, { directory, name: Buffer.alloc(256, 'n'), access: 0 }],
    ];
    for (const [code, operation, args] of refused)
      await expect(cluster.call(operation, args), operation.name).rejects.toMatchObject({ code });
    expect(String(await admin.readFile('/alice/file'))).toBe('hers');
  });

  test('get nowhere with a grant that was altered, or is for another id or use', async () => {
    const directory = await directoryAt(cluster, BOB, 'alice');
    for (let at = 0; at < directory.grant.length; at++) {
      const grant = Buffer.from(directory.grant);
      grant[at] ^= 1;
      await fails(lookup(cluster, { ...directory, grant }, 'file', READ), 'EACCES', /grant/);
    }
    const secret = await lookup(cluster, await directoryAt(cluster, ROOT), 'secret', READ);
    const hers = await lookup(cluster, directory, 'file', READ);
    await fails(
      cluster.call(mds.readLayout, { file: { ...hers, id: secret.id }, offset: 0, length: 1 }),
      'EACCES',
    );
    const [{ chunk: id, grant }] = (
      await cluster.call(mds.readLayout, { file: secret, offset: 0, length: 1 })
    ).extents;
    await fails(
      cluster.call(osd.readChunk, { chunk: { id, grant: hers.grant }, offset: 0, length: 1 }),
      'EACCES',
    );
    await fails(
      cluster.call(osd.putChunk, { chunk: { id, grant }, data: bytes('x'), crc32: crc32('x') }),
      'EACCES',
    );
    await fails(cluster.call(osd.deleteChunk, { chunk: { id } }), 'EPERM');
    await fails(cluster.call(osd.deleteChunks, { ids: [id] }), 'EPERM');
    const own = await admin
      .asUser(BOB)
      .writeFile('/own', '')
      .then(async () => lookup(cluster, await directoryAt(cluster, BOB), 'own', WRITE));
    await fails(
      cluster.call(mds.commitChunks, { file: own, offset: 0, chunks: [{ id, length: 1 }] }),
      'EKEYEXPIRED',
    );
    await fails(cluster.pool.call({ address: servers[0] }, install, []), 'ENOSYS');
  });
});

describe('one connection', () => {
  const frame = (value: unknown) =>
    Buffer.concat([lengthPrefix(encode(value).length), encode(value)]);

  async function rawConnection(address: string, key?: Key) {
    const socket = net.connect(splitAddress(address)).on('error', () => {});
    const closed = new Promise((resolve) => socket.on('close', resolve));
    const reader = new FrameReader(MAX_FRAME_BYTES);
    const messages = [];
    socket.on('data', (input) => {
      for (const body of reader.read(input)) if (body.length > 0) messages.push(decode(body));
    });
    const received = async (count: number) => {
      while (messages.length < count) await once(socket, 'data');
      return messages.splice(0, count);
    };
    const [challenge] = await received(1);
    if (key) {
      const nonce = randomBytes(16);
      socket.write(
        frame({
          protocol: 1,
          nonce,
          claims: key.claims,
          proof: proofOf('caller', key.secret, challenge, nonce),
        }),
      );
      expect((await received(1))[0][1]).toBeNull();
    }
    return { socket, closed, received };
  }

  test.each([
    ['HTTP', false, bytes('GET / HTTP/1.1\r\n\r\n'), 'over the limit of 4096'],
    ['a request before the login', false, frame([1, 'tables', {}]), 'malformed login'],
    [
      'a frame that is too long',
      true,
      lengthPrefix(MAX_FRAME_BYTES + 1),
      `over the limit of ${MAX_FRAME_BYTES}`,
    ],
    [
      'bytes that are not MessagePack',
      true,
      Buffer.of(0, 0, 0, 2, 0xc1, 0xc1),
      'malformed message',
    ],
    ['a message that is no request', true, frame({ hello: 1 }), 'malformed request'],
  ])(
    'is closed for %s, with the reason in the log, and others go on',
    async (_, logsIn, input, reason) => {
      const key = clientKey(clusterKey, 'raw');
      for (const { name, address } of (await clusterStatus(cluster)).members) {
        const [bad, good] = [
          await rawConnection(address, logsIn ? key : undefined),
          await rawConnection(address, key),
        ];
        bad.socket.write(input);
        await bad.closed;
        good.socket.write(frame([7, 'tables', {}]));
        expect((await good.received(1))[0].slice(0, 2)).toEqual([7, null]);
        good.socket.destroy();
        await expect
          .poll(() => readFile(join(local.directory, 'logs', `${name}.log`), 'utf8'))
          .toContain(reason);
      }
    },
  );

  test('has its requests past the limit in flight refused by that limit, and stays open', async () => {
    const { socket, received } = await rawConnection(servers[0], clientKey(clusterKey, 'raw'));
    // Small enough to arrive in one read, so that none is answered before the last is counted.
    socket.write(Buffer.concat(Array.from({ length: 1100 }, (_, n) => frame([n + 1, 'x', null]))));
    const failures = (await received(1100)).map(([, failure]) => failure.slice(0, 2).join(' '));
    expect(failures.filter((text) => /^EAGAIN more than 1024 requests/.test(text))).toHaveLength(
      1100 - 1024,
    );
    socket.write(frame([2000, 'tables', {}]));
    expect((await received(1))[0].slice(0, 2)).toEqual([2000, null]);
    socket.destroy();
  });

  test('survives a request that is too long to send', async () => {
    await fails(
      cluster.pool.call({ address: servers[0] }, newerTables, Buffer.alloc(MAX_FRAME_BYTES)),
      'EMSGSIZE',
      /8388608/,
    );
    expect(await cluster.pool.call({ address: servers[0] }, newerTables, {})).toHaveLength(3);
  });
});

test.each([
  ['an unconfined key', {}, true],
  ['a read-only key', { readOnly: true }, false],
])('what status asks with %s (%j) goes ahead of a backlog: %s', async (_, limits, goesAhead) => {
  const { pool } = await openWith(clientKey(clusterKey, 'backlog', limits));
  const call = (operation: string) =>
    pool.call({ address: servers[0] }, { name: operation, lane: 'control' }, null);
  await call('capacity');
  const answered: string[] = [];
  const calls = [...Array(500).fill('capacity'), 'report', 'tables'];
  await Promise.allSettled(
    calls.map((operation) => call(operation).finally(() => answered.push(operation))),
  );
  const last = answered.lastIndexOf('capacity');
  expect([answered.indexOf('report') < last, answered.indexOf('tables') < last]).toEqual([
    goesAhead,
    goesAhead,
  ]);
});
