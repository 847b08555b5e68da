import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdir, open, readdir, readFile, rm, stat, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { status } from '@grpc/grpc-js';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { mountsAt, unmountAll } from '../../client/csi/mount-table.ts';
import { openVolumeStore } from '../../client/csi/volume-store.ts';
import { connectionOf, parseKeyring } from '../../core/security/keyring.ts';
import { clientKey, formatKey, parseClusterKey } from '../../core/security/keys.ts';
import { LocalCluster } from '../support/local-cluster.ts';
import { encode, Kubelet } from './kubelet.ts';
import { TINY_CLUSTER } from './objects.ts';

const MANY_WRITERS = 5;
const MANY_READERS = 3;
let kubelet: Kubelet;
let secrets = {};

const target = (pod) => join(kubelet.directory, 'pods', pod, 'mount');
const publish = (path, { mode = MANY_WRITERS, mount = {}, readOnly = 0, given = secrets } = {}) =>
  kubelet.call('csi.v1.Node/NodePublishVolume', {
    ...{ 1: 'volume', 4: path, 5: { 2: mount, 3: { 1: mode } }, 6: readOnly },
    7: Object.entries(given).map(([key, value]) => ({ 1: key, 2: value })),
    8: { 1: 'an attribute', 2: 'that is ignored' },
  });
const unpublish = (path) =>
  kubelet.call('csi.v1.Node/NodeUnpublishVolume', { 1: 'volume', 2: path });
const stats = (path) => kubelet.call('csi.v1.Node/NodeGetVolumeStats', { 1: 'volume', 2: path });
const refused = (call, code, cause) =>
  expect(call).rejects.toMatchObject({ code, details: expect.stringContaining(cause) });

beforeAll(async () => {
  kubelet = await Kubelet.create();
  await kubelet.startPlugin();
});
afterAll(async () => {
  await kubelet.stopPlugin('SIGKILL');
  await rm(kubelet.directory, { recursive: true });
});

test('it registers as the kubelet expects, on a socket that only its user can use', async () => {
  expect(await kubelet.call('pluginregistration.Registration/GetInfo')).toEqual(
    encode({ 1: 'CSIPlugin', 2: 'csi.dirpath.dev', 3: kubelet.socket, 4: '1.0.0' }),
  );
  expect(await kubelet.call('csi.v1.Node/NodeGetInfo')).toEqual(encode({ 1: 'node-1' }));
  expect(await kubelet.call('csi.v1.Node/NodeGetCapabilities')).toEqual(
    encode({ 1: [{ 1: { 1: 2 } }, { 1: { 1: 6 } }] }),
  );
  expect(String(await kubelet.call('csi.v1.Identity/GetPluginInfo'))).toContain('csi.dirpath.dev');
  await kubelet.call('pluginregistration.Registration/NotifyRegistrationStatus', { 1: 1 });
  await expect.poll(() => kubelet.output).toContain('registered with the kubelet');
  expect((await stat(kubelet.socket)).mode & 0o077).toBe(0);
});

test('bad requests are refused with their cause, and quote no key', async () => {
  const invalid = (call, cause) => refused(call, status.INVALID_ARGUMENT, cause);
  for (const path of [
    '',
    'pods/a',
    join(kubelet.directory, 'other'),
    `${target('a')}/../../../other`,
  ]) {
    for (const call of [publish, unpublish, stats])
      await invalid(call(path), 'is not a plain path');
  }
  await invalid(
    kubelet.call('csi.v1.Node/NodePublishVolume', { 4: target('a') }),
    'names no volume',
  );
  await invalid(
    kubelet.call('csi.v1.Node/NodePublishVolume', { 1: 'v', 4: target('a'), 5: { 1: {} } }),
    'block device',
  );
  await invalid(publish(target('a'), { mount: { 2: 'password=hidden' } }), 'remove mountOptions');
  await invalid(publish(target('a'), { mount: { 3: '-1' } }), 'fsGroup must be a number');
  await invalid(publish(target('a')), 'has no connection.json');
  await invalid(
    publish(target('a'), { given: { 'connection.json': '{"key": hidden' } }),
    'not a connection file',
  );
  await refused(stats(target('a')), status.NOT_FOUND, 'no volume is mounted');
  await refused(
    kubelet.call('csi.v1.Node/NodeStageVolume'),
    status.UNIMPLEMENTED,
    'NodeStageVolume',
  );
  expect(kubelet.output).not.toContain('hidden');
  expect(existsSync(target('a'))).toBe(false);
});

test('unpublishing what is not mounted succeeds, and never deletes a file', async () => {
  await unpublish(target('absent'));
  await mkdir(target('full'), { recursive: true });
  await writeFile(join(target('full'), 'file'), 'kept');
  await refused(unpublish(target('full')), status.UNAVAILABLE, 'not empty');
  expect(await readdir(target('full'))).toEqual(['file']);
});

test('a refusal by the kubelet ends it with the reason, and the next plugin takes the socket', async () => {
  const ended = once(kubelet.plugin, 'close');
  // It may end before it answers.
  await kubelet
    .call('pluginregistration.Registration/NotifyRegistrationStatus', { 2: 'too old' })
    .catch(() => {});
  expect((await ended)[0]).toBe(1);
  expect(kubelet.output).toContain('dirpath: the kubelet refused the plugin: too old');
  await kubelet.startPlugin();
});

describe.skipIf(process.getuid() !== 0 || !existsSync('/dev/fuse'))(
  'mounts (skipped without root and /dev/fuse)',
  () => {
    let cluster: LocalCluster;
    let root: number;
    let connectionTo: (limits: object, key?: Buffer) => string;
    const pods = ['a', 'b', 'read-only', 'readers', 'late'];
    const file = (pod, name) => join(target(pod), name);
    const pidsOf = (pod) =>
      kubelet.output
        .split('\n')
        .filter((line) => line.includes('"mounted"') && line.includes(target(pod)))
        .map((line) => JSON.parse(line).mountPid);
    const runs = (pid) => readFile(`/proc/${pid}/cmdline`, 'utf8').then(Boolean, () => false);

    beforeAll(async () => {
      cluster = await LocalCluster.start(TINY_CLUSTER);
      const connection = JSON.parse(await readFile(cluster.connectionFile, 'utf8'));
      const clusterKey = parseClusterKey(
        await readFile(join(cluster.directory, 'cluster.key'), 'utf8'),
      );
      const store = await openVolumeStore(connection);
      await store.create('volume', 'test', 2 ** 30);
      root = await store.setLimit('volume', 2 ** 30);
      store.close();
      connectionTo = (limits, key = clusterKey) =>
        JSON.stringify({
          ...connection,
          key: formatKey(clientKey(key, 'volume', { root, ...limits })),
        });
      secrets = {
        'connection.json': connectionTo({}),
        'read-only.json': connectionTo({ readOnly: true }),
      };
    });
    afterAll(async () => {
      for (const pod of pods) await unpublish(target(pod)).catch(() => unmountAll(target(pod)));
      await cluster?.remove();
    });

    test('two pods see each other, and publishing again changes nothing', async () => {
      await Promise.all([
        publish(target('a')),
        publish(target('b'), { mount: { 2: 'no-delegation' } }),
      ]);
      await expect
        .poll(() => readFile(`/proc/${pidsOf('b')[0]}/cmdline`, 'utf8'))
        .toContain('--no-delegation');
      await publish(target('a'), { given: {} });
      await writeFile(file('a', 'hello'), Buffer.alloc(2 ** 20, 1));
      expect((await readFile(file('b', 'hello'))).equals(Buffer.alloc(2 ** 20, 1))).toBe(true);
      expect(await mountsAt(target('a'))).toBe(1);
    });

    test('statistics give the quota and what is used', async () => {
      const bytes = encode({ 1: { 1: 2 ** 30 - 2 ** 20, 2: 2 ** 30, 3: 2 ** 20, 4: 1 } });
      await expect
        .poll(async () => (await stats(target('b'))).subarray(0, bytes.length))
        .toEqual(bytes);
    });

    test('a read-only pod or access mode gets the read-only key', async () => {
      const given = { 'read-only.json': secrets['read-only.json'] };
      await publish(target('read-only'), { readOnly: 1, mount: { 3: '4000' }, given });
      await publish(target('readers'), { mode: MANY_READERS, given });
      for (const pod of ['read-only', 'readers']) {
        expect(await readdir(target(pod))).toEqual(['hello']);
        await expect(writeFile(file(pod, 'new'), '')).rejects.toMatchObject({ code: 'EROFS' });
        await unpublish(target(pod));
      }
    });

    test('a wrong key or a deleted volume is named, and leaves no mount', async () => {
      const wrong = { 'connection.json': connectionTo({}, Buffer.alloc(32)) };
      await refused(
        publish(target('late'), { given: wrong }),
        status.UNAVAILABLE,
        'key was refused',
      );
      const deleted = { 'connection.json': connectionTo({ root: 2 ** 40 }) };
      await refused(
        publish(target('late'), { given: deleted }),
        status.UNAVAILABLE,
        'has been deleted',
      );
      expect(existsSync(target('late'))).toBe(false);
    });

    test('two calls at once make one mount, and fsGroup changes the top directory only', async () => {
      const calls = await Promise.allSettled(
        [1, 2].map(() => publish(target('late'), { mount: { 3: '2000' } })),
      );
      // The second succeeds instead if it arrives after the first has ended.
      for (const { reason } of calls) expect([undefined, status.ABORTED]).toContain(reason?.code);
      expect(await mountsAt(target('late'))).toBe(1);
      await writeFile(file('late', 'new'), '');
      const owners = await Promise.all(
        ['.', 'hello', 'new'].map((name) => stat(file('late', name))),
      );
      expect([owners[0].mode & 0o7777, ...owners.map(({ gid }) => gid)]).toEqual([
        0o2777, 2000, 0, 2000,
      ]);
    });

    test('no key is on a disk, in a log or in the arguments or environment of a mount', async () => {
      const [pid] = pidsOf('a');
      const [args, environment] = await Promise.all(
        ['cmdline', 'environ'].map((name) => readFile(`/proc/${pid}/${name}`, 'utf8')),
      );
      expect(kubelet.output + args + environment).not.toContain('dirpath1.');
      const keyFile = args.split('\0').find((word) => word.endsWith('connection.json'));
      expect(await mountsAt(dirname(keyFile), 'tmpfs')).toBe(1);
      expect((await stat(keyFile)).mode & 0o777).toBe(0o600);
    });

    test.each(['SIGTERM', 'SIGKILL'])(
      'an open file goes on working after %s of the plugin',
      async (signal) => {
        const handle = await open(file('a', signal), 'w');
        await handle.write('before ');
        await kubelet.stopPlugin(signal);
        await handle.write('between ');
        await kubelet.startPlugin();
        await publish(target('a'));
        await handle.write('after');
        await handle.close();
        expect(await readFile(file('b', signal), 'utf8')).toBe('before between after');
        expect(pidsOf('a')).toHaveLength(1);
      },
    );

    test('an open file goes on working when a later plugin brings new keys and TLS', async () => {
      const handle = await open(file('a', 'rotated'), 'w');
      await handle.write('before ');
      const rotate = async (overlapSeconds: number) => {
        const security = JSON.stringify({
          tls: { enabled: true },
          rotatedAt: 'once',
          overlapSeconds,
        });
        const manifest = TINY_CLUSTER.replace('copies: 1', `copies: 1, security: ${security}`);
        await cluster.run('apply', '-f', await cluster.manifest(manifest));
        await cluster.run('wait');
      };
      await rotate(3600);
      const { servers } = JSON.parse(secrets['connection.json']);
      const keyring = parseKeyring(
        await readFile(join(cluster.directory, 'cluster.key'), 'utf8'),
        'the key file',
      );
      const old = secrets;
      secrets = {
        'connection.json': JSON.stringify(
          connectionOf(keyring, servers, (key) => clientKey(key, 'volume', { root })),
        ),
      };
      for (const pod of ['a', 'b', 'late']) await publish(target(pod));
      await rotate(0);
      await refused(publish(target('readers'), { given: old }), status.UNAVAILABLE, 'requires TLS');
      await handle.write('after');
      await handle.close();
      expect(await readFile(file('b', 'rotated'), 'utf8')).toBe('before after');
      expect(pidsOf('a')).toHaveLength(1);
    });

    test('a dead mount stays in place until it is replaced, and harms no other', async () => {
      const [pid] = pidsOf('a');
      process.kill(pid, 'SIGKILL');
      await expect
        .poll(() => writeFile(file('a', 'lost'), '').catch(({ code }) => code))
        .toBe('ENOTCONN');
      await refused(stats(target('a')), status.UNAVAILABLE, 'not connected');
      await refused(
        publish(target('a'), { given: {} }),
        status.INVALID_ARGUMENT,
        'has no connection.json',
      );
      await expect(writeFile(file('a', 'lost'), '')).rejects.toMatchObject({ code: 'ENOTCONN' });
      await publish(target('a'));
      await writeFile(file('a', 'again'), 'back');
      expect(await readFile(file('b', 'again'), 'utf8')).toBe('back');
    });

    test('unpublishing leaves no mount, process or file, also of a dead mount', async () => {
      process.kill(pidsOf('late')[0], 'SIGKILL');
      for (const pod of [...pods, ...pods]) await unpublish(target(pod));
      expect(pods.filter((pod) => existsSync(target(pod)))).toEqual([]);
      expect(await readdir(join(kubelet.directory, 'plugins/csi.dirpath.dev'))).toEqual([]);
      await expect.poll(() => Promise.all(pods.flatMap(pidsOf).map(runs))).not.toContain(true);
      expect(await cluster.run('ls', '/volumes/volume')).toContain('hello');
    });
  },
);
