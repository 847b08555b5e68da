import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import {
  fingerprintOf,
  formatKeyring,
  generationsOf,
  type Keyring,
  parseKeyring,
} from '../../../core/security/keyring.ts';
import { systemEnvironment } from '../../../core/system/environment.ts';
import { securitySchema } from '../../api/security.ts';
import { endMsOf } from '../../plan/servers/rotation.ts';
import { KeyController } from './key-controller.ts';

const DAY_MS = 86_400_000;

/**
 * A keeper under a clock of its own, with one server that reads each keyring at once unless it is
 * `deaf`.
 */
async function start(spec: object = {}) {
  const state = {
    wallMs: Date.now(),
    deaf: false,
    text: undefined as string | undefined,
    writes: 0,
  };
  const store = {
    tlsByDefault: true,
    read: async () => state.text && parseKeyring(state.text, 'the store'),
    async write(keyring: Keyring) {
      state.text = formatKeyring(keyring);
      state.writes++;
    },
    readTlsSecret: async () => undefined,
  };
  const environment = {
    ...systemEnvironment,
    clock: { ...systemEnvironment.clock, wallMs: () => state.wallMs },
  };
  const controller = await KeyController.open(
    environment,
    store,
    securitySchema.parse(spec),
    () => {},
  );
  const settle = async (wish: object = {}): Promise<Keyring> => {
    for (let before = -1; before !== state.writes; ) {
      before = state.writes;
      const report = {
        keyring: state.deaf ? '' : fingerprintOf(generationsOf(controller.keyring)),
      };
      await controller.tend(
        securitySchema.parse(wish),
        [{ name: 'server' }],
        new Map([['server', { report }]]),
      );
    }
    return controller.keyring;
  };
  return { state, keeper: controller, settle, first: await store.read() };
}

test('a new cluster has certificates from its first keyring on, and then writes nothing', async () => {
  const { state, keeper: controller, settle, first } = await start({ rotatedAt: 'a' });
  expect(generationsOf(first)).toMatchObject([{ certificates: { issued: true } }]);
  await settle({ rotatedAt: 'a' });
  await settle({});
  expect([state.writes, controller.findings]).toEqual([1, []]);
});

test('certificates are renewed a year before they expire, and the old ones work to their end', async () => {
  const { state, keeper: controller, settle, first } = await start();
  state.wallMs += (4 * 365 - 1) * DAY_MS;
  expect(await settle()).toEqual(first);
  state.wallMs += 2 * DAY_MS;
  const { current } = await settle({ overlapSeconds: 0 });
  expect(current.clusterKey).toBe(first.current.clusterKey);
  expect(current.certificates).not.toEqual(first.current.certificates);
  state.wallMs += 363 * DAY_MS;
  expect((await settle()).previous).toEqual([first.current]);
  expect(controller.findings).toMatchObject([{ reason: 'OldKeysAccepted' }]);
  state.wallMs += 2 * DAY_MS;
  expect(await settle()).toEqual({ ...first, current });
});

test('a rotation also ends the key in a generation that was only renewed, after the overlap', async () => {
  const { state, settle, first } = await start();
  state.wallMs += (4 * 365 + 1) * DAY_MS;
  await settle();
  await settle({ rotatedAt: 'a' });
  state.wallMs += DAY_MS - 1;
  expect((await settle()).previous).toHaveLength(2);
  state.wallMs += 1;
  expect(formatKeyring(await settle())).not.toContain(first.current.clusterKey);
});

test('nothing is used or dropped before every server has the keyring', async () => {
  const { state, keeper: controller, settle, first } = await start();
  state.deaf = true;
  expect(await settle({ rotatedAt: 'a' })).toMatchObject({
    current: first.current,
    next: { rotatedAt: 'a' },
  });
  state.deaf = false;
  await settle({ rotatedAt: 'a' });
  state.deaf = true;
  expect((await settle({ overlapSeconds: 0 })).previous).toHaveLength(1);
  expect(controller.findings).toEqual([
    { reason: 'Rotating', message: 'waiting for server to read the new key file' },
  ]);
});

test('certificates that expired while the cluster was stopped are replaced without waiting for servers', async () => {
  const { state, settle, first } = await start();
  Object.assign(state, { deaf: true, wallMs: state.wallMs + 6 * 365 * DAY_MS });
  expect((await settle()).current.certificates).not.toEqual(first.current.certificates);
});

test('a change that is taken back while it waits is never used', async () => {
  const { state, settle, first } = await start();
  state.deaf = true;
  expect((await settle({ tls: { enabled: false } })).next).toBeDefined();
  expect(await settle()).toEqual(first);
});

test('a server that is down does not hold a renewal up until the certificates have expired', async () => {
  const { state, settle, first } = await start();
  Object.assign(state, { deaf: true, wallMs: endMsOf(first.current) - 20 * 60_000 });
  const { current, next } = await settle();
  expect(current).toEqual(first.current);
  state.wallMs += 10 * 60_000;
  expect((await settle()).current).toEqual(next);
});

test('certificates end with their authority, and one that they do not rest on does not count', async () => {
  const { first } = await start();
  const { server, client } = first.current.certificates;
  const run = (script: string) =>
    execFileSync('sh', ['-ec', script], { cwd: scratch, encoding: 'utf8', stdio: 'pipe' });
  const scratch = mkdtempSync(join(tmpdir(), 'dirpath-test-'));
  onTestFinished(() => rmSync(scratch, { recursive: true }));
  const request = 'openssl req -x509 -newkey ed25519 -nodes';
  const authority = run(`${request} -keyout ca.key -subj /CN=short -days 2 | tee ca.pem`);
  const certificate = run(
    `${request} -keyout leaf.key -subj /CN=leaf -days 200 -CA ca.pem -CAkey ca.key`,
  );
  const daysLeft = (certificates) => Math.round((endMsOf({ certificates }) - Date.now()) / DAY_MS);
  expect(daysLeft({ server: { ...server, certificate }, client: { ...client, authority } })).toBe(
    2,
  );
  expect(daysLeft({ server, client: { ...client, authority: authority + client.authority } })).toBe(
    5 * 365,
  );
});

test('a fifth rotation within the overlap waits, and says why', async () => {
  const { keeper: controller, settle } = await start();
  for (const rotatedAt of 'abcde') await settle({ rotatedAt });
  expect(controller.keyring.current.rotatedAt).toBe('d');
  expect(controller.findings).toMatchObject([
    { reason: 'Rotating', message: expect.stringContaining('lower overlapSeconds') },
  ]);
  expect(generationsOf(await settle({ rotatedAt: 'e', overlapSeconds: 0 }))).toMatchObject([
    { rotatedAt: 'e' },
  ]);
});

test('a missing Secret keeps a new cluster from starting, and holds up no rotation in one that runs', async () => {
  const tls = { secretName: 'absent' };
  await expect(start({ tls })).rejects.toThrow('there is no Secret absent');
  const { keeper: controller, settle, first } = await start();
  const { current } = await settle({ tls, rotatedAt: 'a', overlapSeconds: 0 });
  expect(current.clusterKey).not.toBe(first.current.clusterKey);
  expect(current.certificates).toMatchObject({ issued: true });
  expect(current.certificates).not.toEqual(first.current.certificates);
  expect(controller.findings).toMatchObject([{ reason: 'BadCertificates' }]);
});
