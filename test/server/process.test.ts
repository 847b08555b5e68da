import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp, readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { afterEach, beforeEach, expect, onTestFinished, test } from 'vitest';
import { versionsOf } from '../../core/cluster/table.ts';
import { fetchTables, installTables } from '../../core/routing/control.ts';
import { keyringOf, peerKeyOf } from '../../core/security/keyring.ts';
import { systemEnvironment } from '../../core/system/environment.ts';
import { ConnectionPool } from '../../core/wire/pool.ts';
import { CLI } from '../support/local-cluster.ts';
import { oneSlotTable } from './one-slot-table.ts';

let scratch: string;
let data: string;
let children: ChildProcess[];

beforeEach(async () => {
  scratch = await mkdtemp(join(tmpdir(), 'dirpath-test-'));
  data = join(scratch, 'data');
  children = [];
  await writeFile(join(scratch, 'key'), `${'ab'.repeat(32)}\n`);
});
afterEach(async () => {
  await Promise.all(children.map((child) => child.kill('SIGKILL') && once(child, 'exit')));
  await rm(scratch, { recursive: true });
});

function launch(role: string, ...flags: string[]) {
  const args = [
    '--data',
    data,
    '--key-file',
    join(scratch, 'key'),
    '--listen',
    '127.0.0.1:0',
    '--http',
    '127.0.0.1:0',
  ];
  const child = spawn(process.execPath, [CLI, role, ...args, ...flags]);
  children.push(child);
  const ended = Promise.all([once(child, 'exit'), text(child.stdout), text(child.stderr)]);
  return { child, ended: ended.then(([[code], stdout, stderr]) => ({ code, stdout, stderr })) };
}

async function start(role: string) {
  const server = launch(role);
  const endpoint = async () => JSON.parse(await readFile(join(data, 'endpoint.json'), 'utf8'));
  await expect.poll(endpoint).toMatchObject({ pid: server.child.pid });
  return { ...server, ...(await endpoint()) };
}

async function expectRefusal(message: RegExp, role: string, ...flags: string[]): Promise<void> {
  const { code, stderr } = await launch(role, ...flags).ended;
  expect(stderr).toMatch(/^dirpath: .*\n$/);
  expect(stderr).toMatch(message);
  expect(code).toBe(1);
}

test.each(['index', 'mds', 'osd'])(
  'an %s answers probes and scrapes, logs JSON and stops cleanly',
  async (role) => {
    const { child, ended, httpAddress } = await start(role);
    for (const probe of ['healthz', 'readyz'])
      expect((await fetch(`http://${httpAddress}/${probe}`)).status).toBe(200);
    const metrics = await fetch(`http://${httpAddress}/metrics`);
    expect(metrics.headers.get('content-type')).toContain('text/plain');
    expect(await metrics.text()).toContain(`dirpath_entries{role="${role}"} 0`);
    child.kill('SIGTERM');
    const { code, stdout, stderr } = await ended;
    expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
    expect(JSON.parse(stdout.trim().split('\n').at(-1))).toMatchObject({ role, msg: 'stopped' });
  },
);

test('a broken invariant ends the process before it stores or answers anything', async () => {
  const current = peerKeyOf(keyringOf(Buffer.from('ab'.repeat(32), 'hex')));
  const pool = new ConnectionPool(systemEnvironment, { current });
  onTestFinished(() => pool.close());
  const { address, ended } = await start('mds');
  await installTables(pool, { address }, [oneSlotTable({ version: 1, epoch: 5, primary: 'a' })]);

  const fallen = oneSlotTable({ version: 2, epoch: 4, primary: 'a' });
  await expect(installTables(pool, { address }, [fallen])).rejects.toMatchObject({
    code: 'ECONNRESET',
  });
  const { code, stdout } = await ended;
  expect(code).toBe(70);
  expect(JSON.parse(stdout.trim().split('\n').at(-1))).toMatchObject({
    msg: 'stopping on a broken invariant',
    err: { message: "broken invariant: a slot's epoch never falls" },
  });

  const restarted = await start('mds');
  const stored = await fetchTables(pool, { address: restarted.address }, versionsOf({}));
  expect(stored).toMatchObject([{ version: 1, slots: [{ epoch: 5 }] }]);
});

test('a second server on one data directory is refused, until the first has died', async () => {
  const first = await start('mds');
  const identity = await readFile(join(data, 'member.json'), 'utf8');
  await expectRefusal(/is in use by another process; stop it/, 'mds');
  expect((await fetch(`http://${first.httpAddress}/readyz`)).status).toBe(200);
  first.child.kill('SIGKILL');
  await first.ended;
  await start('mds');
  expect(await readFile(join(data, 'member.json'), 'utf8')).toBe(identity);
});

test.each([
  [
    'an unknown format version',
    { format: 99, role: 'mds', member: 'm' },
    /has data format 99, and this release reads up to \d+; run a release that supports feature level 99/,
  ],
  ['no format version', { role: 'mds', member: 'm' }, /has no data format in member\.json/],
  ['another role', { format: 1, role: 'osd', member: 'm' }, /belongs to an osd server/],
  ['a member whose files are gone', { format: 1, role: 'mds', member: 'm' }, /has lost rows\.mdb/],
])('the data of %s is refused and left as it is', async (_, identity, message) => {
  await mkdir(data);
  await writeFile(join(data, 'member.json'), JSON.stringify(identity));
  await expectRefusal(message, 'mds');
  expect(await readdir(data)).toEqual(['member.json']);
});

test('a bad key file or address is refused by name', async () => {
  await writeFile(join(scratch, 'short'), 'abc');
  await expectRefusal(/short.*64 hexadecimal digits/, 'osd', '--key-file', join(scratch, 'short'));
  await expectRefusal(/missing: no such file/, 'osd', '--key-file', join(scratch, 'missing'));
  await expectRefusal(/"7400" is not HOST:PORT/, 'osd', '--listen', '7400');
  const { address } = await start('osd');
  await expectRefusal(
    /address already in use/,
    'osd',
    '--data',
    join(scratch, 'second'),
    '--listen',
    address,
  );
});
