import { describe, expect, test } from 'vitest';
import { countMounts } from '../../client/csi/mount-table.ts';
import { deferred } from '../../core/concurrency.ts';
import { bytesOf } from '../../core/quantity.ts';
import { systemEnvironment } from '../../core/system/environment.ts';
import { pathOf } from '../../operator/runtime/kubernetes/client/kinds.ts';
import { Jobs, MAX_PER_LANE, REPEAT_MS } from '../../operator/runtime/kubernetes/volumes/jobs.ts';
import { FINALIZER } from '../../operator/runtime/kubernetes/volumes/names.ts';
import { planClaim } from '../../operator/runtime/kubernetes/volumes/plan-claim.ts';
import { planVolume } from '../../operator/runtime/kubernetes/volumes/plan-volume.ts';
import { pendingClaim, storageClass } from './objects.ts';

test.each([
  ['1Gi', 2 ** 30],
  ['1.5Gi', 1_610_612_736],
  ['10G', 1e10],
  ['5k', 5000],
  ['1e3', 1000],
  ['1500m', 2],
  ['107374182400m', 107_374_183],
  ['7Pi', 7 * 2 ** 50],
  ['8Pi', undefined],
  ['1E', undefined],
  ['Gi', undefined],
  ['-1', undefined],
])('the quantity %s is %s bytes', (quantity, bytes) => {
  expect(bytesOf(quantity)).toBe(bytes);
});

test('storage classes have their plural', () => {
  expect(pathOf('StorageClass')).toBe('/apis/storage.k8s.io/v1/storageclasses');
});

test('mounts are counted by exact path and type', () => {
  const line = (path, type) =>
    `61 25 0:50 / ${path} rw,nosuid shared:7 master:1 - ${type} dirpath rw,user_id=0`;
  const table = [
    line('/a\\040b', 'fuse.dirpath'),
    line('/a\\040b', 'fuse.dirpath'),
    line('/a\\040b/c', 'fuse.dirpath'),
    line('/d', 'tmpfs'),
  ].join('\n');
  expect(['/a b', '/a', '/d'].map((path) => countMounts(table, path))).toEqual([2, 0, 0]);
});

describe('a claim', () => {
  test('gets a volume in the cluster of its own namespace, unless the class names another', () => {
    const claim = pendingClaim({ accessModes: ['ReadOnlyMany', 'ReadWriteMany'] });
    const name = `pvc-${claim.metadata.uid}`;
    expect(planClaim(claim, storageClass()).volume).toMatchObject({
      metadata: { name, finalizers: [FINALIZER] },
      spec: {
        accessModes: ['ReadWriteMany', 'ReadOnlyMany'],
        csi: { volumeHandle: `files/demo/${name}` },
      },
    });
    const parameters = { clusterName: 'big', clusterNamespace: 'storage' };
    expect(
      planClaim(claim, storageClass({ parameters, reclaimPolicy: 'Retain' })).volume,
    ).toMatchObject({
      metadata: { finalizers: [] },
      spec: {
        csi: {
          volumeHandle: `storage/big/${name}`,
          nodePublishSecretRef: { namespace: 'storage' },
        },
      },
    });
  });

  test("gets its class's mount options", () => {
    const mountOptions = ['no-delegation', 'cache-size=256Mi'];
    expect(planClaim(pendingClaim(), storageClass({ mountOptions }))).toMatchObject({
      volume: { spec: { mountOptions } },
    });
  });

  test('is left alone if it is bound, being deleted, not handed over yet, or of another class', () => {
    const { metadata, spec } = pendingClaim();
    expect([
      planClaim(pendingClaim({ volumeName: 'other' }), storageClass()),
      planClaim({ metadata: { ...metadata, deletionTimestamp: new Date() }, spec }, storageClass()),
      planClaim({ metadata: { ...metadata, annotations: {} }, spec }, storageClass()),
      planClaim(pendingClaim(), storageClass({ provisioner: 'other' })),
      planClaim(pendingClaim(), undefined),
    ]).toEqual([undefined, undefined, undefined, undefined, undefined]);
  });

  test.each([
    [{}, { parameters: {} }, 'parameter clusterName'],
    [{}, { parameters: { clustername: 'demo' } }, 'unknown parameter clustername'],
    [{}, { mountOptions: ['noatime'] }, 'mountOptions'],
    [{}, { mountOptions: ['cache-size=much'] }, 'mountOptions'],
    [{}, { mountOptions: ['cache-size=2Gi'] }, 'mountOptions'],
    [{ volumeMode: 'Block' }, {}, 'volumeMode'],
    [{ dataSource: { kind: 'PersistentVolumeClaim', name: 'other' } }, {}, 'dataSource'],
    [{ selector: {} }, {}, 'selector'],
    [{ volumeAttributesClassName: 'fast' }, {}, 'volumeAttributesClassName'],
    [{ resources: { requests: { storage: '1Ei' } } }, {}, '8Pi'],
  ])('with %j on a class with %j is refused by name', (spec, fields, cause) => {
    expect(planClaim(pendingClaim(spec), storageClass(fields))).toEqual({
      refusal: expect.stringContaining(cause),
    });
  });
});

describe('a volume', () => {
  const claim = pendingClaim();
  const { metadata, spec } = planClaim(claim, storageClass()).volume;
  const volume = (policy, phase, held, deleting) => ({
    metadata: {
      ...metadata,
      finalizers: held ? [FINALIZER] : [],
      deletionTimestamp: deleting ? 'now' : undefined,
    },
    spec: { ...spec, persistentVolumeReclaimPolicy: policy },
    status: { phase },
  });

  test.each([
    ['Delete', 'Bound', true, false, { step: 'serve' }],
    ['Delete', 'Bound', true, true, { step: 'serve' }],
    ['Delete', 'Bound', false, false, { step: 'finalizer', wanted: true }],
    ['Delete', 'Bound', false, true, { step: 'serve' }],
    ['Delete', 'Released', true, false, { step: 'delete' }],
    ['Delete', 'Released', true, true, { step: 'delete' }],
    ['Delete', 'Released', false, false, { step: 'delete' }],
    ['Delete', 'Available', true, true, { step: 'finalizer', wanted: false }],
    ['Delete', 'Pending', false, true, { step: 'nothing' }],
    ['Retain', 'Released', true, true, { step: 'finalizer', wanted: false }],
    ['Retain', 'Released', false, false, { step: 'serve' }],
  ])('%s, %s, finalizer %s, being deleted %s: %j', (policy, phase, held, deleting, plan) => {
    expect(planVolume(volume(policy, phase, held, deleting), undefined)).toMatchObject(plan);
  });

  test('that is being freed for another claim is not deleted, though its phase still says Released', () => {
    const freed = volume('Delete', 'Released', true, false);
    expect(
      planVolume({ ...freed, spec: { ...freed.spec, claimRef: undefined } }, undefined).step,
    ).toBe('serve');
  });

  test.each([
    'files/demo/..',
    'files/demo/',
    '/',
    `files/demo/${metadata.name}/..`,
    `files/demo/pvc-${'0'.repeat(36)}`,
  ])('with the handle %s deletes nothing', (volumeHandle) => {
    const released = volume('Delete', 'Released', false, false);
    released.spec.csi = { ...spec.csi, volumeHandle };
    expect(planVolume(released, undefined).step).toBe('refuse');
  });

  test('grows with its own claim only, and never shrinks', () => {
    const asking = (storage, uid = claim.metadata.uid) => ({
      metadata: { uid },
      spec: { volumeName: metadata.name, resources: { requests: { storage } } },
    });
    const claims = [asking('2Mi'), asking('1Ki'), asking('2Mi', 'another')];
    const sizes = claims.map(
      (claim) => planVolume(volume('Delete', 'Bound', true, false), claim).size,
    );
    expect(sizes).toEqual(['2Mi', '1Mi', '1Mi']);
  });
});

describe('jobs', () => {
  const settled = () => new Promise(setImmediate);
  const create = () => {
    const time = { nowMs: 0 };
    const clock = { ...systemEnvironment.clock, monotonicMs: () => time.nowMs };
    return { time, jobs: new Jobs({ ...systemEnvironment, clock }) };
  };

  test('a stuck lane holds up no other, and a name never runs twice at once', () => {
    const { jobs } = create();
    const started = [];
    const stuck = (name, lane, input = '') => ({
      ...{ name, lane, input },
      run: () => started.push(name) && deferred().promise,
    });
    const crowd = Array.from({ length: MAX_PER_LANE + 3 }, (_, index) => stuck(`a${index}`, 'a'));
    jobs.offer([...crowd, stuck('b', 'b')]);
    jobs.offer([...crowd, stuck('b', 'b', 'changed')]);
    expect(started).toEqual([...crowd.slice(0, MAX_PER_LANE).map(({ name }) => name), 'b']);
  });

  test('a failure is retried after a delay, and its cause is told once until its Event grows old', async () => {
    const { time, jobs } = create();
    const complaints = [];
    let runs = 0;
    const run = async () => Promise.reject(new Error(++runs < 3 ? 'down' : 'full'));
    const job = {
      name: 'a',
      lane: '',
      input: '',
      run,
      complain: (cause) => complaints.push(cause),
    };
    for (const stepMs of [0, 1, 30_000, 30_000, 30_000, REPEAT_MS]) {
      time.nowMs += stepMs;
      jobs.offer([job]);
      await settled();
    }
    expect([runs, complaints]).toEqual([5, ['down', 'full', 'full']]);
  });
});
