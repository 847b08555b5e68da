import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { withScratchDirectory } from '../../scripts/image/archive.ts';
import { buildImage } from '../../scripts/image/index.ts';
import { expectEveryAttemptRefused, TRESPASS } from '../csi/objects.ts';
import { SMALL_EXAMPLE } from '../scenario/local-stage.ts';
import { POD_IMAGE } from './cluster/images.ts';
import { runTool } from './cluster/wrappers.ts';
import { CHART, PLUGINS, useInstallation } from './installation.ts';

// The tests share one cluster, and each starts where the one before it ended.

const CLAIM_EXAMPLE = join(SMALL_EXAMPLE, '../claim.yaml');
const MiB = 2 ** 20;
const site = useInstallation();

/**
 * containerd drops a command's input once its output has ended. A shell replaces itself with its
 * last command, so `cat > file` would end the output at once. The `exit` keeps the shell, and with
 * it the output, until the script is done.
 */
function inPod(pod: string, script: string, input?: string): Promise<string> {
  const command = ['sh', '-ec', `${script}\nexit`];
  return site.cluster.kubectl(['--namespace=files', 'exec', '--stdin', pod, '--', ...command], {
    input,
  });
}

const volumeOf = async (claim: string): Promise<string> =>
  (await site.get(`pvc/${claim}`)).spec.volumeName;
const eventsOf = (object: string): Promise<string> =>
  site.kubectl('events', '--all-namespaces', '--for', object);
const directories = (): Promise<string> =>
  site.asRoot("for await (const { name } of fs.list('/volumes')) console.log(String(name))");

function addClass(name: string, fields: object): Promise<string> {
  const base = {
    provisioner: 'csi.dirpath.dev',
    parameters: { clusterName: 'demo', clusterNamespace: 'files' },
  };
  return site.apply({
    apiVersion: 'storage.k8s.io/v1',
    kind: 'StorageClass',
    metadata: { name },
    ...base,
    ...fields,
  });
}

function addClaim(name: string, spec: object = {}): Promise<string> {
  const base = {
    storageClassName: 'dirpath',
    accessModes: ['ReadWriteMany'],
    resources: { requests: { storage: '8Mi' } },
  };
  return site.apply({
    apiVersion: 'v1',
    kind: 'PersistentVolumeClaim',
    metadata: { name },
    spec: { ...base, ...spec },
  });
}

async function boundVolume(claim: string, spec?: object): Promise<string> {
  await addClaim(claim, spec);
  await site.kubectl(
    'wait',
    `pvc/${claim}`,
    '--for=jsonpath={.status.phase}=Bound',
    '--timeout=5m',
  );
  return volumeOf(claim);
}

/** Each claim is mounted at `/NAME`. */
async function startPod(
  name: string,
  claims: string[],
  { readOnly = false, user = {}, script = 'sleep inf', subPath = undefined } = {},
): Promise<void> {
  const container = {
    name,
    image: POD_IMAGE,
    command: ['sh', '-c', script],
    securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: ['ALL'] } },
    volumeMounts: claims.map((name) => ({ name, mountPath: `/${name}`, subPath })),
  };
  const spec = {
    terminationGracePeriodSeconds: 1,
    securityContext: {
      runAsNonRoot: true,
      runAsUser: 1000,
      seccompProfile: { type: 'RuntimeDefault' },
      ...user,
    },
    containers: [container],
    volumes: claims.map((name) => ({ name, persistentVolumeClaim: { claimName: name, readOnly } })),
  };
  await site.apply({ apiVersion: 'v1', kind: 'Pod', metadata: { name }, spec });
  await site.ready(`pod/${name}`);
}

/**
 * Fails if a pod that appends to one open file throughout `disturb` sees an error, or loses a line.
 */
async function whileWriting(disturb: () => Promise<unknown>): Promise<void> {
  const script = `exec 3>/shared/lines; n=0; echo started
    while [ ! -e /tmp/stop ]; do n=$((n + 1)); echo $n >&3; echo $n >/shared/last; sleep 0.1; done; rm /tmp/stop; echo $n`;
  const writer = site.cluster.spawnKubectl([
    '--namespace=files',
    'exec',
    'second',
    '--',
    'sh',
    '-ec',
    script,
  ]);
  await once(writer.stdout, 'readable');
  const ended = Promise.all([text(writer.stdout), text(writer.stderr), once(writer, 'close')]);
  await disturb();
  await inPod('second', 'touch /tmp/stop');
  const [output, errors, [code]] = await ended;
  expect([errors, code]).toEqual(['', 0]);
  const lines = Array.from(
    { length: Number(output.split('\n')[1]) },
    (_, index) => `${index + 1}\n`,
  );
  expect(lines.length).toBeGreaterThan(0);
  expect(await inPod('writer', 'cat /data/lines')).toBe(lines.join(''));
}

describe('using a claim', () => {
  test('a claim that comes before its cluster waits for it, and a pod then writes to it, in a restricted namespace', async () => {
    await site.install();
    await site.kubectl('apply', '-f', CLAIM_EXAMPLE);
    await expect
      .poll(() => eventsOf('pvc/shared'))
      .toContain('there is no DirPathCluster files/demo');
    await site.kubectl('apply', '-f', SMALL_EXAMPLE);
    await site.ready('dirpathcluster/demo', 'pod/writer');
    await expect
      .poll(() => site.kubectl('exec', 'writer', '--', 'cat', '/data/log'))
      .toMatch(/UTC.*\n.*UTC/);

    await site.startClient();
    expect(await directories()).toBe(`${await volumeOf('shared')}\n`);
  });

  test("two pods share one claim and see each other's files", async () => {
    await boundVolume('small');
    await startPod('second', ['shared', 'small']);
    expect(await inPod('second', 'cat /shared/log')).toContain('UTC');
    const sum = await inPod(
      'second',
      'mkdir /shared/in; head -c 5000000 /dev/urandom | tee /shared/in/big | md5sum',
    );
    expect(await inPod('writer', 'mv /data/in /data/out; md5sum < /data/out/big')).toBe(sum);
    expect(await inPod('second', 'ls /shared /small')).toBe('/shared:\nlog\nout\n\n/small:\n');
  });

  test('a write past the quota gets EDQUOT, and room comes back with a deletion or an expansion', async () => {
    const write = (name: string, count: number) =>
      inPod('second', `dd if=/dev/zero of=/small/${name} bs=1M count=${count} conv=fsync`);
    await write('first', 6);
    await expect(write('second', 64)).rejects.toThrow('Disk quota exceeded');
    // The files of one directory are with one server, so there is no overshoot.
    expect(Number(await inPod('second', 'cat /small/* | wc -c'))).toBeLessThanOrEqual(8 * MiB);
    await inPod('second', 'rm /small/*');
    await expect.poll(() => write('third', 6).catch(String)).toBe('');

    await site.patch('pvc/small', { resources: { requests: { storage: '32Mi' } } });
    await expect
      .poll(async () => (await site.get('pvc/small')).status.capacity.storage)
      .toBe('32Mi');
    await expect.poll(() => write('fourth', 18).catch(String)).toBe('');
    expect(await eventsOf('pvc/small')).toContain('the quota is now 32Mi');
  });

  test('a read-only pod and a ReadOnlyMany claim cannot write', async () => {
    await boundVolume('readers', { accessModes: ['ReadOnlyMany'] });
    await Promise.all([
      startPod('reader', ['shared'], { readOnly: true }),
      startPod('many', ['readers']),
    ]);
    expect(await inPod('reader', 'cat /shared/log')).toContain('UTC');
    await expect(inPod('reader', 'touch /shared/new')).rejects.toThrow('Read-only file system');
    await expect(inPod('many', 'touch /readers/new')).rejects.toThrow('Read-only file system');
    await site.kubectl('delete', 'pod/reader', 'pod/many', 'pvc/readers');
  });

  test('fsGroup gives a pod the volume, and leaves the files in it alone', async () => {
    await site.asRoot(`await fs.chmod('/volumes/${await volumeOf('small')}', 0o755)`);
    await expect(inPod('second', 'touch /small/refused')).rejects.toThrow('Permission denied');
    await startPod('grouped', ['small'], {
      user: { runAsUser: 1001, runAsGroup: 1001, fsGroup: 2000 },
    });
    const owners = await inPod(
      'grouped',
      'cd /small; mkdir made; touch made/file; stat -c "%n %u:%g %a" . made made/file third',
    );
    expect(owners).toBe(
      '. 0:2000 2775\nmade 1001:2000 2755\nmade/file 1001:2000 644\nthird 1000:0 644\n',
    );
    await site.kubectl('delete', 'pod/grouped');
  });

  test('no path, link or id leads from one volume to another, and no key is on show', async () => {
    const [own, other] = [await volumeOf('shared'), await volumeOf('small')];
    for (const path of [`../${other}`, `../../volumes/${other}`, `/volumes/${other}`]) {
      await expect(inPod('writer', `cd /data; cat ${path}/third`)).rejects.toThrow('No such file');
      await expect(
        inPod('writer', `cd /data; ln -sfn ${path} link; cat link/third`),
      ).rejects.toThrow('No such file');
    }
    await expect(inPod('second', 'ln /small/third /shared/linked')).rejects.toThrow(
      'cross-device link',
    );

    const empty = await boundVolume('empty');
    for (const volume of [empty, own]) {
      await expect.poll(() => site.names('secrets')).toContain(`dirpath-${volume}`);
      await inPod(
        'client',
        `base64 -d > ${volume}`,
        (await site.get(`secret/dirpath-${volume}`)).data['connection.json'],
      );
    }
    await inPod('client', 'cat > trespass.mts', await readFile(TRESPASS, 'utf8'));
    expectEveryAttemptRefused(
      await inPod('client', `node trespass.mts ${site.library} ${empty} ${own} ${own}`),
    );

    const shown = [
      await site.pluginLog(),
      await site.kubectl('logs', '--tail=-1', '--selector=app.kubernetes.io/name=dirpath-operator'),
      await site.kubectl('get', 'pv,events', '--output=yaml'),
      await site.besidePod('writer', 'cat /proc/[0-9]*/cmdline 2>/dev/null || true'),
    ];
    expect(shown.filter((text) => !text.includes(own) && !text.includes('--allow-other'))).toEqual(
      [],
    );
    expect(shown.join()).not.toMatch(/dirpath1\.\w/);
    expect(
      await site.besidePod(
        'writer',
        'ls -A /tmp; ls /run/secrets /var/run/secrets 2>/dev/null || true',
      ),
    ).toBe('');
  });

  test('the kubelet has the statistics', async () => {
    const node = (await site.get('pod/second')).spec.nodeName;
    const figures = async () => {
      const { pods } = JSON.parse(
        await site.kubectl('get', `--raw=/api/v1/nodes/${node}/proxy/stats/summary`),
      );
      return pods
        .find(({ podRef }) => podRef.name === 'second')
        .volume?.find(({ name }) => name === 'small');
    };
    await expect.poll(figures).toMatchObject({
      capacityBytes: 32 * MiB,
      usedBytes: 24 * MiB,
      availableBytes: 8 * MiB,
      inodesUsed: 3,
    });
  });

  test('a claim that cannot be provisioned says why', async () => {
    await addClass('misspelt', { parameters: { cluster: 'demo' } });
    await Promise.all([
      addClaim('misspelt', { storageClassName: 'misspelt' }),
      addClaim('block', { volumeMode: 'Block' }),
    ]);
    await expect
      .poll(() => eventsOf('pvc/misspelt'))
      .toMatch(/ProvisioningFailed.*unknown parameter cluster/);
    await expect.poll(() => eventsOf('pvc/block')).toMatch(/ProvisioningFailed.*remove volumeMode/);
    await site.kubectl('delete', 'pvc/misspelt', 'pvc/block');
  });
});

/** As `npm run image` does. */
async function buildWithoutDocker(version: string): Promise<string> {
  const { registry, workspace } = site.cluster;
  const tag = `${registry}/dirpath:${version}`;
  await withScratchDirectory(async (scratch) => {
    const { archivePath } = await buildImage({ tag, output: join(scratch, 'image.tar') });
    await runTool(workspace, 'docker', ['load', `--input=${archivePath}`]);
    await runTool(workspace, 'docker', ['push', tag]);
  });
  return tag;
}

describe('the plugin', () => {
  const mountPidOf = async (pod: string): Promise<number> => {
    const { uid } = (await site.get(`pod/${pod}`)).metadata;
    const lines = (await site.pluginLog(pod))
      .split('\n')
      .filter((line) => line.includes(uid) && line.includes('"mounted"'));
    return JSON.parse(lines.at(-1)).mountPid;
  };
  const registered = () =>
    expect
      .poll(() => site.pluginLog('second').catch(String))
      .toContain('registered with the kubelet');

  test('is killed, deleted and upgraded under a writing pod', async () => {
    await whileWriting(async () => {
      const { pid } = JSON.parse((await site.pluginLog('second')).split('\n')[0]);
      await site.besidePod('second', `kill -KILL ${pid}`).catch(() => {});
      await expect
        .poll(() => site.pluginLog('second').catch(() => `"pid":${pid},`))
        .not.toContain(`"pid":${pid},`);
      await registered();
      await site.cluster.kubectl(['delete', 'pods', ...PLUGINS]);
      await registered();

      await site.patch('dirpathcluster/demo', {
        image: (await site.get('pod/client')).spec.containers[0].image,
      });
      const next = await buildWithoutDocker('next');
      await site.changeValues('image.tag=next');
      await registered();
      expect(
        await site.cluster.kubectl([
          'get',
          'pods',
          ...PLUGINS,
          '--output=jsonpath={..spec..image}',
        ]),
      ).toBe(Array(4).fill(next).join(' '));
    });
    expect((await site.get('pod/writer')).status.containerStatuses[0].restartCount).toBe(0);
  });

  test.each([
    ['the volume', undefined, '/data/pulse'],
    ['a subPath', 'part', '/data/part/pulse'],
  ])(
    'replaces a mount whose process died, and a container of %s that ends on the error gets it',
    async (_, subPath, pulse) => {
      await startPod('fragile', ['shared'], {
        subPath,
        script: 'while echo alive >> /shared/pulse; do sleep 0.2; done',
      });
      await whileWriting(async () => {
        await site.besidePod('fragile', `kill -KILL ${await mountPidOf('fragile')}`);
        await inPod('writer', `rm ${pulse}`);
        await expect.poll(() => inPod('writer', `cat ${pulse}`).catch(String)).toContain('alive\n');
      });
      expect(await site.pluginLog('fragile')).toContain('the process of a mount has died');
      await site.kubectl('delete', 'pod/fragile');
    },
  );
});

describe('deleting', () => {
  const isGone = (volume: string) =>
    expect.poll(() => site.names('pv,secrets')).not.toContainEqual(expect.stringContaining(volume));

  test('with Delete the directory goes, whether the claim or the volume is deleted first', async () => {
    const [small, empty] = [await volumeOf('small'), await volumeOf('empty')];
    await site.kubectl('delete', `pv/${small}`, '--wait=false');
    expect(await inPod('second', 'ls /small')).toContain('third');
    await site.kubectl('delete', 'pod/second', 'pvc/small', 'pvc/empty');
    await Promise.all([small, empty].map(isGone));
    expect(await directories()).toBe(`${await volumeOf('shared')}\n`);
  });

  test('with Retain the files stay, and a hand-made volume can use them but not delete them', async () => {
    await addClass('kept', { reclaimPolicy: 'Retain', volumeBindingMode: 'WaitForFirstConsumer' });
    await addClaim('kept', { storageClassName: 'kept' });
    await startPod('keeper', ['kept']);
    await inPod('keeper', 'echo precious > /kept/file');
    const name = await volumeOf('kept');
    const { claimRef: _, ...spec } = (await site.get(`pv/${name}`)).spec;
    await site.kubectl('delete', 'pod/keeper', 'pvc/kept', `pv/${name}`);
    await isGone(name);

    const metadata = { name };
    await site.apply({
      apiVersion: 'v1',
      kind: 'PersistentVolume',
      metadata,
      spec: { ...spec, persistentVolumeReclaimPolicy: 'Delete' },
    });
    await addClaim('kept', { storageClassName: 'kept', volumeName: name });
    await startPod('keeper', ['kept']);
    expect(await inPod('keeper', 'cat /kept/file')).toBe('precious\n');
    await site.kubectl('delete', 'pod/keeper', 'pvc/kept');
    await expect.poll(() => eventsOf(`pv/${name}`)).toContain('no file is deleted');
    await site.kubectl('delete', `pv/${name}`);
    expect(await directories()).toContain(name);
  });

  test('without the chart a pod keeps its volume, and a confined operator carries on', async () => {
    const spare = await boundVolume('spare');
    await site.helm('uninstall', 'dirpath', '--wait');
    await expect
      .poll(() => site.cluster.kubectl(['get', 'pods', ...PLUGINS, '--output=name']))
      .toBe('');
    expect(await inPod('writer', 'echo still > /data/after; cat /data/after')).toBe('still\n');
    await site.kubectl('delete', 'pvc/spare');
    await site.helm(
      'install',
      'dirpath',
      CHART,
      site.imageValues(),
      '--set=watchNamespace=files',
      '--wait',
    );
    await isGone(spare);
  });

  test('without the cluster a pod still ends, and its volume names what it waits for', async () => {
    const shared = await volumeOf('shared');
    await site.kubectl('delete', '-f', SMALL_EXAMPLE);
    await expect
      .poll(() => site.names('pods', '--selector=storage.dirpath.dev/cluster=demo'))
      .toEqual([]);
    await site.kubectl('delete', '-f', CLAIM_EXAMPLE);
    await expect
      .poll(() => eventsOf(`pv/${shared}`))
      .toMatch(/ReclaimFailed.*there is no DirPathCluster files\/demo.*Retain/);
    await site.kubectl('delete', 'secret/demo-key');
    await isGone(shared);
    for (const node of site.cluster.workers) {
      const mounts = () => site.cluster.onNode(node, ['cat', '/proc/1/mountinfo']);
      await expect.poll(mounts).not.toContain('fuse.dirpath');
    }
    await expect.poll(() => site.mountProcesses()).toEqual(['', '', '']);
  });
});
