import { once } from 'node:events';
import { cp, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { parseKeyring } from '../../core/security/keyring.ts';
import { withScratchDirectory } from '../../scripts/image/archive.ts';
import { manifestOf } from '../scenario/operator.ts';
import { scrape } from '../scenario/scaling.ts';
import { shell, statusOn, underLoad } from '../scenario/stage.ts';
import { expectNoSecret, spellingsOf } from '../security/secrets.ts';
import { run } from './cluster/command.ts';
import { CHECKOUT } from './cluster/programs.ts';
import { CHART, useInstallation } from './installation.ts';

// The tests share one cluster, and each starts where the one before it ended.

const CLUSTER = 'dirpathcluster/demo';
const SERVERS = '--selector=storage.dirpath.dev/cluster=demo';
const OPERATORS = '--selector=app.kubernetes.io/name=dirpath-operator';
const site = useInstallation();
const spellings: string[] = [];

const fieldOf = async (secret: string, field: string): Promise<string> =>
  atob((await site.get(`secret/${secret}`)).data[field]);
const connectionIn = async (secret: string) => JSON.parse(await fieldOf(secret, 'connection.json'));
const volumeSecret = async (): Promise<string> =>
  `dirpath-${(await site.get('pvc/shared')).spec.volumeName}`;
const onNode = (script: string): Promise<string> => site.besidePod('mounted', script);
const tryWith = (connection: object, command = 'ls /'): Promise<string> =>
  shell(
    site,
    `echo ${btoa(JSON.stringify(connection))} | base64 -d > other.json; dirpath --connect other.json ${command} 2>&1 || true`,
  );
const pods = async (selector: string) => (await site.get('pods', selector)).items;

async function nodeCidrs(): Promise<string[]> {
  const path = '{.items[*].status.addresses[?(@.type=="InternalIP")].address}';
  const addresses = await site.kubectl('get', 'nodes', `--output=jsonpath=${path}`);
  return addresses.split(' ').map((address) => `${address}/32`);
}

const policyValues = async (): Promise<string[]> => [
  '--set=networkPolicy.enabled=true',
  `--set=networkPolicy.nodeCidrs={${await nodeCidrs()}}`,
];

async function noteSecrets(): Promise<void> {
  const keyring = parseKeyring(await fieldOf('demo-key', 'cluster.key'), 'the Secret');
  spellings.push(
    ...spellingsOf(
      [keyring],
      [await connectionIn('demo-connection'), await connectionIn(await volumeSecret())],
    ),
  );
}

/** The kubelet refreshes a pod's Secrets about once a minute, and whenever the pod changes. */
function hurried<T>(look: () => Promise<T>) {
  const hurry = () =>
    site.kubectl('annotate', 'pods', '--all', '--overwrite', `hurry=${Date.now()}`);
  return expect.poll(() => hurry().then(look), { interval: 2000 });
}

/**
 * Fails if a library client, or a pod that appends to one open file of a volume, sees an error or
 * loses a write.
 */
async function underBothLoads(what: string, disturb: () => Promise<unknown>): Promise<void> {
  const script = `exec 3>/data/lines; n=0; echo started
    while [ ! -e /data/stop ]; do n=$((n + 1)); echo $n >&3; echo $n >/data/last; sleep 0.2; done; rm /data/stop; echo $n`;
  const writer = site.cluster.spawnKubectl([
    '--namespace=files',
    'exec',
    'mounted',
    '--',
    'sh',
    '-ec',
    script,
  ]);
  await once(writer.stdout, 'readable');
  const ended = Promise.all([text(writer.stdout), text(writer.stderr), once(writer, 'close')]);
  await underLoad(site, what, disturb);
  await site.kubectl('exec', 'mounted', '--', 'touch', '/data/stop');
  const [output, errors, [code]] = await ended;
  expect([errors, code]).toEqual(['', 0]);
  const lines = Array.from(
    { length: Number(output.split('\n')[1]) },
    (_, index) => `${index + 1}\n`,
  );
  expect(lines.length).toBeGreaterThan(0);
  expect(await tryWith(await connectionIn(await volumeSecret()), 'cat /lines')).toBe(
    lines.join(''),
  );
}

test('a cluster whose spec says nothing of TLS requires it, and a volume mounts over it', async () => {
  await site.install();
  for (const resource of JSON.parse(manifestOf({ cluster: { logLevel: 'debug' } })))
    await site.apply(resource);
  await site.ready(CLUSTER);
  await site.startClient();
  // Without this it would be shut out once the policies are on, where they are enforced.
  await site.kubectl('label', 'pod/client', 'storage.dirpath.dev/client=true');
  const example = await readFile(join(CHART, '../../crds/examples/claim.yaml'), 'utf8');
  const [storageClass, claim, pod] = parseAllDocuments(example).map((document) => document.toJS());
  const { image } = (await site.get('pod/client')).spec.containers[0];
  Object.assign(pod.spec.containers[0], { image, command: ['sleep', 'inf'] });
  for (const object of [storageClass, claim, { ...pod, metadata: { name: 'mounted' } }])
    await site.apply(object);
  await site.ready('pod/mounted');

  for (const secret of ['demo-connection', await volumeSecret()]) {
    expect(await tryWith({ ...(await connectionIn(secret)), tls: undefined })).toContain(
      'requires TLS',
    );
  }
  expect(
    await onNode('ls -A /tmp; stat -f -c %T /var/lib/kubelet/plugins/csi.dirpath.dev/*.key'),
  ).toBe('tmpfs\n');
  await expect(
    site.patch(CLUSTER, { security: { tls: { clientSecretName: 'x' } } }),
  ).rejects.toThrow('needs secretName');
  await noteSecrets();
});

test('a key is created and revoked from a pod', async () => {
  expect(
    await shell(
      site,
      'dirpath create-key job job.json >/dev/null; dirpath --connect job.json ls /',
    ),
  ).toBe('volumes\n');
  await shell(site, 'dirpath revoke-key job');
  await expect(shell(site, 'dirpath --connect job.json ls /')).rejects.toThrow('has been revoked');
});

test('helm upgrade updates the CRDs and rolls the operator, the plugin and each server in turn, under load', async () => {
  const later = { laterField: 'kept' };
  await site.patch(CLUSTER, later);
  expect((await site.get(CLUSTER)).spec).not.toMatchObject(later);
  const keys = (await site.get(CLUSTER)).status.keys;
  const next = await site.cluster.buildImage(CHECKOUT, 'next');
  let fewest = 6;
  await withScratchDirectory(async (scratch) => {
    // The next release: another image, and one more field.
    const chart = join(scratch, 'chart');
    await cp(CHART, chart, { recursive: true });
    const edit = async (file: string, from: RegExp, to: string) =>
      writeFile(join(chart, file), (await readFile(join(chart, file), 'utf8')).replace(from, to));
    await edit('Chart.yaml', /^appVersion: .*/m, 'appVersion: next');
    await edit('templates/crds.yaml', /^( +)restartedAt:/m, '$1laterField: { type: string }\n$&');

    await underBothLoads('upgrading', async () => {
      await site.helm('upgrade', 'dirpath', chart, site.imageValues(''), ...(await policyValues()));
      await expect
        .poll(async () => {
          const serving = (await pods(SERVERS)).filter(
            ({ metadata, status }) => !metadata.deletionTimestamp && status.phase === 'Running',
          );
          fewest = Math.min(fewest, serving.length);
          return serving.filter(({ spec }) => spec.containers[0].image === next).length;
        })
        .toBe(6);
      await site.ready(CLUSTER);
      await site.cluster.kubectl([
        '--namespace=kube-system',
        'rollout',
        'status',
        'daemonset/dirpath-csi',
      ]);
    });
  });
  expect(fewest).toBe(5);
  expect((await pods(OPERATORS)).map(({ spec }) => spec.containers[0].image)).toEqual([next, next]);
  await site.patch(CLUSTER, later);
  expect(await site.get(CLUSTER)).toMatchObject({ spec: later, status: { keys } });
  await expect(shell(site, 'dirpath --connect job.json ls /')).rejects.toThrow('has been revoked');
});

test("the chart's NetworkPolicies select the right pods and ports, and have no rule that is open to all", async () => {
  const selected = ({ matchLabels = {}, matchExpressions = [] }): Promise<string[]> => {
    const terms = [
      ...Object.entries(matchLabels).map((pair) => pair.join('=')),
      ...matchExpressions.map(({ key }) => key),
    ];
    return site.names('pods', `--selector=${terms}`);
  };
  const [servers, operators] = [
    await site.names('pods', SERVERS),
    await site.names('pods', OPERATORS),
  ];
  const { podSelector, ingress } = (await site.get('networkpolicy/dirpath-operator-servers')).spec;
  const [wire, http] = (await pods(SERVERS))[0].spec.containers[0].ports.map(
    ({ containerPort }) => containerPort,
  );
  expect(await selected(podSelector)).toEqual(servers);
  expect(ingress.map(({ ports }) => ports)).toEqual([[{ port: wire, protocol: 'TCP' }]]);
  const admitted = await Promise.all(
    ingress[0].from.map((peer) => peer.ipBlock?.cidr ?? selected(peer.podSelector)),
  );
  expect(admitted).toEqual([servers, operators, ['client'], ...(await nodeCidrs())]);
  const own = (await site.get('networkpolicy/dirpath-operator')).spec;
  expect([await selected(own.podSelector), own.policyTypes, own.ingress]).toEqual([
    operators,
    ['Ingress'],
    undefined,
  ]);

  const from = [{ namespaceSelector: { matchLabels: { team: 'watch' } } }];
  const flags = [
    ...(await policyValues()),
    '--set=networkPolicy.namespaces={a,b}',
    `--set-json=networkPolicy.monitoring=${JSON.stringify(from)}`,
  ];
  const rendered = await site.helm(
    'template',
    'dirpath',
    CHART,
    '--show-only=templates/network-policy.yaml',
    ...flags,
  );
  expect(
    parseAllDocuments(rendered)
      .map((document) => document.toJS())
      .map(({ metadata, spec }) => [metadata.namespace, spec.ingress.at(-1)]),
  ).toEqual(['a', 'b', 'files'].map((namespace) => [namespace, { ports: [{ port: http }], from }]));
  await expect(site.helm('template', 'dirpath', CHART, flags[0])).rejects.toThrow(
    'nodeCidrs is empty',
  );
});

test("the cluster key is rotated and the user's Secret taken up under load, and no pod restarts", async () => {
  await withScratchDirectory(async (scratch) => {
    const issue = (name: string, ...flags: string[]) =>
      run([
        'openssl',
        'req',
        '-x509',
        '-newkey',
        'rsa:2048',
        '-noenc',
        '-subj',
        `/CN=${name}`,
        '-out',
        join(scratch, `${name}.crt`),
        '-keyout',
        join(scratch, `${name}.key`),
        ...flags,
      ]);
    await issue('ca');
    await issue(
      'tls',
      '-CA',
      join(scratch, 'ca.crt'),
      '-CAkey',
      join(scratch, 'ca.key'),
      '-addext',
      'basicConstraints=CA:FALSE',
    );
    await site.kubectl(
      'create',
      'secret',
      'generic',
      'own',
      ...['ca.crt', 'tls.crt', 'tls.key'].map((file) => `--from-file=${join(scratch, file)}`),
    );
  });
  const lives = async () =>
    (await pods(SERVERS)).map(({ status }) => status.containerStatuses[0].containerID);
  const [before, admin, volume] = [
    await lives(),
    await connectionIn('demo-connection'),
    await connectionIn(await volumeSecret()),
  ];

  await underBothLoads('rotating', async () => {
    await site.patch(CLUSTER, { security: { rotatedAt: 'first', tls: { secretName: 'own' } } });
    await hurried(() => site.condition(CLUSTER, 'KeysCurrent')).toMatchObject({
      reason: 'OldKeysAccepted',
    });
    await site.connectClient();
    await hurried(() =>
      onNode('cat /var/lib/kubelet/plugins/csi.dirpath.dev/*.key/connection.json'),
    ).not.toContain(volume.key);
    await site.patch(CLUSTER, { security: { overlapSeconds: 0 } });
    await hurried(() => site.condition(CLUSTER, 'KeysCurrent')).toMatchObject({ status: 'True' });
  });
  const now = await connectionIn('demo-connection');
  expect(now.tls.certificate).toBe((await fieldOf('own', 'tls.crt')).trim());
  expect(await tryWith(admin)).toContain('certificate is not trusted');
  expect(await tryWith({ ...now, key: volume.key })).toContain('key was refused');
  expect(await lives()).toEqual(before);
  await noteSecrets();
});

test('no secret is in logs, objects other than Secrets, or metrics', async () => {
  // The policies admit no monitoring.
  await site.kubectl('delete', 'networkpolicies', '--all');
  const shown = {
    servers: await site.kubectl('logs', '--tail=-1', SERVERS),
    operators: await site.kubectl('logs', '--tail=-1', OPERATORS),
    plugin: await site.pluginLog(),
    objects: await site.kubectl('get', 'dirpath,events,pods,statefulsets,pv', '--output=yaml'),
    metrics: await scrape(
      site,
      `http://${(await site.get(`pod/${await site.leader()}`)).status.podIP}:7401/metrics`,
    ),
  };
  for (const { metricsUrl } of (await statusOn(site)).members)
    shown[metricsUrl] = await scrape(site, metricsUrl);
  expectNoSecret(shown, spellings);
});
