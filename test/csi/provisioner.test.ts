import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, afterEach, beforeAll, beforeEach, expect, test } from 'vitest';
import { openVolumeStore } from '../../client/csi/volume-store.ts';
import { Walker } from '../../client/files/walker.ts';
import { connect, type DirPathClient } from '../../client/index.ts';
import { openCluster } from '../../client/library/connect.ts';
import { volumeUsage } from '../../core/protocol/volume-operations.ts';
import { systemEnvironment } from '../../core/system/environment.ts';
import { Provisioner } from '../../operator/runtime/kubernetes/volumes/provisioner.ts';
import type { Site } from '../../operator/runtime/kubernetes/volumes/stores.ts';
import { LocalCluster } from '../support/local-cluster.ts';
import { ApiServer } from './api-server.ts';
import {
  expectEveryAttemptRefused,
  pendingClaim,
  storageClass,
  TINY_CLUSTER,
  TRESPASS,
} from './objects.ts';

const [PV, PVC] = ['PersistentVolume', 'PersistentVolumeClaim'];
const ROOT = { uid: 0, gid: 0, groups: [] };
let cluster: LocalCluster;
let admin: DirPathClient;
let servers: string[];
let api: ApiServer;
let site: Site | undefined;
let events: string[];
let stop = () => {};

beforeAll(async () => {
  cluster = await LocalCluster.start(TINY_CLUSTER);
  admin = await cluster.connect({ user: ROOT });
  ({ servers } = JSON.parse(await readFile(cluster.connectionFile, 'utf8')));
});
beforeEach(async () => {
  [api, site, events] = [new ApiServer(), { uid: 'first', addresses: servers }, []];
  const data = { 'cluster.key': await readFile(join(cluster.directory, 'cluster.key'), 'base64') };
  await api.create('Secret', { metadata: { name: 'demo-key' }, data });
});
afterEach(async () => {
  stop();
  await admin.rm('/volumes', { recursive: true, force: true });
});
afterAll(() => cluster?.remove());

/** Replaces the running provisioner by one that dies right after its `changes`th change. */
function start(changes = Number.POSITIVE_INFINITY) {
  stop();
  const life = { changes };
  const mortal = (target) =>
    new Proxy(target, {
      get: (_, method) =>
        target[method] &&
        ((...args) => {
          if (life.changes <= 0 && method !== 'close') return new Promise(() => {});
          return Promise.resolve(target[method](...args)).finally(
            () => method === 'get' || life.changes--,
          );
        }),
    });
  const provisioner = new Provisioner(systemEnvironment, {
    api: mortal(api),
    open: async (connection) => mortal(await openVolumeStore(connection)),
    claims: () => api.all(PVC),
    volumes: () => api.all(PV),
    storageClass: () => storageClass(),
    siteOf: () => site,
    record: (_, __, { reason, message }) =>
      life.changes > 0 && events.push(`${reason}: ${message}`),
  });
  const timer = setInterval(() => provisioner.pass(true), 10);
  stop = () => {
    life.changes = 0;
    clearInterval(timer);
    provisioner.pass(false);
  };
  return life;
}

const nameOf = (claim) => `pvc-${claim.metadata.uid}`;
const secretOf = (claim) => api.find('Secret', `dirpath-${nameOf(claim)}`);
const connectionOf = (claim, field = 'connection.json') =>
  JSON.parse(atob(secretOf(claim).data[field]));
const hasEvent = (text) => expect.poll(() => events).toContainEqual(expect.stringContaining(text));
const directories = async () =>
  (await admin.listPage('/volumes')).entries.map(({ name }) => String(name));

async function bind(claim) {
  await expect.poll(() => secretOf(claim)).toBeDefined();
  await api.merge(PV, '', nameOf(claim), { status: { phase: 'Bound' } });
  const binding = { spec: { volumeName: nameOf(claim) }, status: { capacity: { storage: '1Mi' } } };
  await api.merge(PVC, '', claim.metadata.name, binding);
  return claim;
}

async function volumeWithFile() {
  const claim = await bind(await api.create(PVC, pendingClaim()));
  await admin.writeFile(`/volumes/${nameOf(claim)}/file`, 'precious');
  return claim;
}

async function release(claim) {
  await api.delete(PVC, claim);
  await api.merge(PV, '', nameOf(claim), { status: { phase: 'Released' } });
}

const contentOf = async (claim) => String(await admin.readFile(`/volumes/${nameOf(claim)}/file`));

async function limitOf(claim) {
  const own = await openCluster(connectionOf(claim));
  try {
    const directory = await new Walker(own, ROOT).directory({
      from: null,
      steps: [],
      mustBeDirectory: true,
    });
    return (await own.call(volumeUsage, { directory })).limitBytes;
  } finally {
    own.close();
  }
}

/**
 * Runs `scenario` once for each point at which a provisioner can die in it, and returns how many
 * there are.
 */
async function atEveryStep(scenario) {
  for (let changes = 1; ; changes++) {
    let died = false;
    await scenario(async (isDone) => {
      const life = start(changes);
      await expect.poll(() => life.changes <= 0 || isDone()).toBe(true);
      died = !isDone();
      stop();
    });
    if (!died) return changes;
  }
}

test('provisioning ends the same after a crash at any step', async () => {
  const steps = await atEveryStep(async (crash) => {
    const claim = await api.create(PVC, pendingClaim());
    await crash(() => secretOf(claim) !== undefined);
    start();
    await bind(claim);
    expect(await limitOf(claim)).toBe(2 ** 20);
    expect([await directories(), api.all(PV).length]).toEqual([[nameOf(claim)], 1]);
    await release(claim);
    await expect.poll(() => api.all(PV)).toEqual([]);
    stop();
  });
  expect(steps).toBeGreaterThan(5);
});

test('a claim that is deleted after a crash at any step leaves nothing', async () => {
  await atEveryStep(async (crash) => {
    const claim = await api.create(PVC, pendingClaim());
    await crash(() => secretOf(claim) !== undefined);
    await release(claim);
    start();
    await expect.poll(() => api.all(PV)).toEqual([]);
    expect([await directories(), secretOf(claim)]).toEqual([[], undefined]);
    stop();
  });
});

test('expansion ends the same after a crash at any step, and the claim never shows more than the quota', async () => {
  const steps = await atEveryStep(async (crash) => {
    start();
    const claim = await volumeWithFile();
    const shown = () => api.find(PVC, claim.metadata.name).status.capacity.storage;
    stop();
    await api.merge(PVC, '', claim.metadata.name, {
      spec: { resources: { requests: { storage: '3Mi' } } },
    });
    await crash(() => shown() === '3Mi');
    expect(await limitOf(claim)).toBeGreaterThanOrEqual(Number.parseInt(shown(), 10) * 2 ** 20);
    start();
    await expect.poll(shown).toBe('3Mi');
    expect([await limitOf(claim), api.find(PV, nameOf(claim)).spec.capacity.storage]).toEqual([
      3 * 2 ** 20,
      '3Mi',
    ]);
    await release(claim);
    await expect.poll(() => api.all(PV)).toEqual([]);
  });
  expect(steps).toBeGreaterThan(2);
});

test('deleting ends the same after a crash at any step, and follows no link out of the volume', async () => {
  await admin.writeFile('/outside', 'kept');
  const steps = await atEveryStep(async (crash) => {
    start();
    const claim = await volumeWithFile();
    await admin.mkdir(`/volumes/${nameOf(claim)}/locked/in`, { recursive: true, mode: 0 });
    await admin.symlink('/', `/volumes/${nameOf(claim)}/link`);
    stop();
    await release(claim);
    await crash(() => api.all(PV).length === 0);
    start();
    await expect.poll(() => api.all(PV)).toEqual([]);
    expect([await directories(), String(await admin.readFile('/outside'))]).toEqual([[], 'kept']);
  });
  expect(steps).toBeGreaterThan(2);
});

test('a directory that a crash left without its quota is finished, or removed while it is empty', async () => {
  const store = await openVolumeStore(JSON.parse(await readFile(cluster.connectionFile, 'utf8')));
  for (const name of ['finished', 'removed', 'filled/inside'])
    await admin.mkdir(`/volumes/${name}`, { recursive: true });
  await store.create('finished', 'me', 5);
  await expect(store.create('filled', 'me', 5)).rejects.toThrow('only an empty directory');
  expect(await store.setLimit('finished', 5)).toBe((await admin.stat('/volumes/finished')).id);
  expect([await store.remove('removed', 'me'), await store.remove('filled', 'me')]).toEqual([
    true,
    false,
  ]);
  expect((await directories()).sort()).toEqual(['filled', 'finished']);
  store.close();
});

test('a hand-made volume deletes nothing, be it under another name or under that of a retained one', async () => {
  start();
  const claim = await volumeWithFile();
  const { metadata, spec } = api.find(PV, nameOf(claim));
  const copy = (name) =>
    api.create(PV, {
      metadata: { ...metadata, name, uid: randomUUID() },
      spec,
      status: { phase: 'Released' },
    });
  await copy(`pvc-${randomUUID()}`);
  await hasEvent('ReclaimFailed: its volumeHandle is not its own directory');

  await api.merge(PV, '', nameOf(claim), { spec: { persistentVolumeReclaimPolicy: 'Retain' } });
  await release(claim);
  await api.delete(PV, { metadata });
  await expect.poll(() => api.find(PV, nameOf(claim))).toBeUndefined();
  await copy(nameOf(claim));
  await hasEvent(`ReclaimFailed: it did not create /volumes/${nameOf(claim)}`);
  expect(await contentOf(claim)).toBe('precious');
  expect(api.all(PV).flatMap(({ metadata }) => metadata.finalizers)).toEqual([]);
});

test('a cause that was given for serving a volume is given again for reclaiming it', async () => {
  start();
  const claim = await volumeWithFile();
  site = undefined;
  await hasEvent('VolumeFailed: there is no DirPathCluster');
  await release(claim);
  await hasEvent('ReclaimFailed: there is no DirPathCluster');
});

test('a directory that is gone is not replaced by an empty one, and its keys are withdrawn', async () => {
  start();
  const claim = await volumeWithFile();
  await admin.rename(`/volumes/${nameOf(claim)}`, '/volumes/elsewhere');
  start();
  await hasEvent('is gone; move it back');
  expect([await directories(), secretOf(claim).data]).toEqual([['elsewhere'], {}]);
  await admin.rename('/volumes/elsewhere', `/volumes/${nameOf(claim)}`);
  await expect
    .poll(() => Object.keys(secretOf(claim).data))
    .toEqual(['connection.json', 'read-only.json']);
});

test('the keys see only their volume, one of them cannot write, and they follow the addresses', async () => {
  start();
  const claim = await volumeWithFile();
  const reader = await connect(connectionOf(claim, 'read-only.json'), { user: ROOT });
  expect(String(await reader.readFile('/file'))).toBe('precious');
  await expect(reader.unlink('/file')).rejects.toMatchObject({ code: 'EROFS' });
  await reader.close();
  site = { uid: 'second', addresses: servers.slice(1) };
  await expect.poll(() => connectionOf(claim).servers).toEqual(servers.slice(1));
});

test('the key of one volume reaches no other by any path, link or id', async () => {
  start();
  const claims = [await volumeWithFile(), await volumeWithFile()];
  const files = claims.map((claim) => join(cluster.scratch, nameOf(claim)));
  for (const [index, claim] of claims.entries())
    await writeFile(files[index], JSON.stringify(connectionOf(claim)));
  const library = join(import.meta.dirname, '../../client/index.ts');
  const { stdout } = await promisify(execFile)(process.execPath, [
    TRESPASS,
    library,
    ...files,
    nameOf(claims[1]),
  ]);
  expectEveryAttemptRefused(stdout);
});

test('a claim waits, and says why, while its cluster is missing or /volumes is not safe', async () => {
  site = undefined;
  const claim = await api.create(PVC, pendingClaim());
  start();
  await hasEvent('ProvisioningFailed: there is no DirPathCluster files/demo');
  await admin.symlink('/', '/volumes');
  site = { uid: 'first', addresses: servers };
  await hasEvent('/volumes exists and is not a directory');
  stop();
  await admin.unlink('/volumes');
  await admin.asUser({ uid: 7, gid: 7 }).mkdir('/volumes');
  start();
  await hasEvent('/volumes belongs to user 7');
  expect(api.all(PV)).toEqual([]);
  await admin.chown('/volumes', { uid: 0 });
  await bind(claim);
});

test('without its cluster a volume waits while the data is kept, and goes once the data has', async () => {
  start();
  const claim = await volumeWithFile();
  site = undefined;
  await release(claim);
  await hasEvent(
    'there is no DirPathCluster files/demo that this operator serves; to give up and keep the files',
  );
  expect(api.all(PV)).toHaveLength(1);
  await api.delete('Secret', api.find('Secret', 'demo-key'));
  await expect.poll(() => api.all(PV)).toEqual([]);
});
