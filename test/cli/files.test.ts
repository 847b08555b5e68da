import { execFile } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { noise } from '../client/noise.ts';
import { CLI, LocalCluster, type Outcome } from '../support/local-cluster.ts';

let cluster: LocalCluster;

beforeAll(async () => {
  cluster = await LocalCluster.start(['--mds', '2', '--osd', '1']);
  fs.mkdirSync(join(cluster.scratch, 'dir'));
  fs.writeFileSync(join(cluster.scratch, 'file'), 'hello\n');
  const client = await cluster.connect();
  await client.mkdir('/dir/sub', { recursive: true });
  await client.writeFile('/file', 'hello\n');
});
afterAll(() => cluster?.remove());

/**
 * Through a shell, which alone can pass any bytes as arguments. Output comes as Latin-1, so that
 * none is lost.
 */
function shell(script: string): Promise<Outcome> {
  const env = { ...process.env, DIRPATH_DIR: cluster.directory, DIRPATH_CONNECT: '' };
  const args = [
    '--norc',
    '-euo',
    'pipefail',
    '-c',
    `node=$0 cli=$1; dirpath() { "$node" "$cli" "$@"; }; ${script}`,
    process.execPath,
    CLI,
  ];
  return new Promise((resolve) => {
    execFile(
      'bash',
      args,
      { env, cwd: cluster.scratch, encoding: 'latin1' },
      (error, stdout, stderr) => resolve({ code: error ? Number(error.code) : 0, stdout, stderr }),
    );
  });
}

test('bench runs every operation under every load, and leaves nothing behind', async () => {
  const flags = '--files 40 --large 5 --load uniform,zipf,one-directory --batch 16 --path /dir/sub';
  const { results, metadataServers } = JSON.parse(await output(`dirpath bench ${flags} --json`));
  expect([results.length, metadataServers]).toEqual([30, 2]);
  for (const { operation, operations, perSecond, p50Ms, p99Ms } of results) {
    expect(operations).toBe(operation.endsWith('large') ? 1 : 40);
    expect(perSecond > 0 && p50Ms <= p99Ms).toBe(true);
  }
  expect(await output('dirpath bench --files 3 --operations Unlink --path /dir/sub')).toMatch(
    /^OPERATION.*\nunlink .*\n$/,
  );
  expect(await output('dirpath ls /dir/sub')).toBe('');
  expect(await shell('dirpath bench --load hot')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('zipf'),
  });
});

async function output(script: string): Promise<string> {
  const { code, stdout, stderr } = await shell(script);
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  return stdout;
}

const local = (path: string): Buffer =>
  Buffer.concat([Buffer.from(`${cluster.scratch}/`), Buffer.from(path, 'latin1')]);

function snapshot(path: string): unknown {
  const stats = fs.lstatSync(local(path));
  if (stats.isSymbolicLink()) return fs.readlinkSync(local(path), 'latin1');
  if (stats.isFile()) return [stats.mode, fs.readFileSync(local(path), 'base64')];
  return [
    stats.mode,
    fs
      .readdirSync(local(path), 'latin1')
      .sort()
      .map((name) => [name, snapshot(`${path}/${name}`)]),
  ];
}

test('put -r, ls and get -r keep bytes, names, modes and links, also over an earlier copy', async () => {
  const names = [
    '\xff\xfe',
    'caf\xe9',
    'caf\xc3\xa9',
    '\xef\xbf\xbd',
    'new\nline',
    '-r',
    ' ',
    '$&',
    '\x1b[31m',
    'n'.repeat(255),
  ];
  fs.mkdirSync(local('tree/\xe9/empty'), { recursive: true });
  for (const [n, name] of names.entries())
    fs.writeFileSync(local(`tree/\xe9/${name}`), noise(n, n * 4096), { mode: 0o700 + n });
  fs.symlinkSync(Buffer.from('no\xffwhere', 'latin1'), local('tree/dangling'));
  fs.symlinkSync('.', local('tree/loop'));
  await output('dirpath put -r tree /tree; dirpath get -r /tree copy');
  expect(snapshot('copy')).toEqual(snapshot('tree'));
  expect(await output("dirpath ls -0 $'/tree/\\xe9'")).toBe(
    [...names, 'empty']
      .sort()
      .map((name) => `${name}\0`)
      .join(''),
  );

  fs.writeFileSync(local('tree/\xe9/$&'), 'shorter');
  await output('dirpath put -r tree/ /tree/; dirpath get -r /tree copy');
  expect(snapshot('copy')).toEqual(snapshot('tree'));
});

test('arguments keep bytes that are not UTF-8', async () => {
  const script = `cp file $'\\xfd'; dirpath mkdir $'/\\xff'; dirpath put $'\\xfd' $'/\\xff/\\xc3\\xa9\\xfe'; dirpath ls $'/\\xff'`;
  expect(await output(script)).toBe('\xc3\xa9\xfe\n');
});

test('mkdir, put, ln, chmod, chown, mv and rm do their work silently, and ls, cat and stat show it', async () => {
  const [uid, gid] = [process.getuid(), process.getgid()];
  const changes = `dirpath mkdir -p /work/a/b /work/gone/c; echo piped | dirpath put /dev/stdin /work/f; dirpath ln /work/f /work/hard
    dirpath ln -s f /work/soft; dirpath chown ${uid}:${gid} /work/f; dirpath chmod 4750 /work/f; dirpath mv /work/a /work/moved
    dirpath rm -rf /work/gone /work/never`;
  expect(await output(changes)).toBe('');
  expect(await output('dirpath ls /work')).toBe('f\nhard\nmoved\nsoft\n');
  const long = (await output('dirpath ls -l /work'))
    .replace(/ +/g, ' ')
    .replace(/\d{4}-\S+Z/g, 'TIME');
  expect(long.trim().split('\n')).toEqual([
    `-rwsr-x--- 2 ${uid} ${gid} 6 TIME f`,
    `-rwsr-x--- 2 ${uid} ${gid} 6 TIME hard`,
    `drwxr-xr-x 3 ${uid} ${gid} 1 TIME moved`,
    `lrwxrwxrwx 1 ${uid} ${gid} 1 TIME soft -> f`,
  ]);
  expect(await output('dirpath cat /work/soft /file')).toBe('piped\nhello\n');
  expect(await output('dirpath stat /work/soft')).toMatch(
    /^path +\/work\/soft -> f\ntype +symlink\n/,
  );
  const attributes = JSON.parse(await output('dirpath stat --json /work/f'));
  expect(attributes).toMatchObject({
    type: 'file',
    mode: 0o4750,
    nlink: 2,
    size: 6,
    mtimeNs: expect.stringMatching(/^\d{19}$/),
  });
});

test('get writes through to a pipe or to redirected output, and cat ends quietly when its reader does', async () => {
  expect(await output('dirpath get /file /dev/fd/1 | cat')).toBe('hello\n');
  expect(
    await output(
      'ln -s /dev/fd/1 stdout; dirpath get /file stdout >redirected; test -L stdout; cat redirected',
    ),
  ).toBe('hello\n');
  await (await cluster.connect()).writeFile('/big', Buffer.alloc(1e6, 'x'));
  expect(await shell('dirpath cat /big | head -c 1')).toEqual({
    code: 141,
    stdout: 'x',
    stderr: '',
  });
});

test('status and where show the members', async () => {
  expect(await output('dirpath wait; dirpath status')).toMatch(
    /^Healthy\..*\n\nMEMBER +ROLE.*\n(demo-.* active .*\n){4}\nCONDITION +STATUS +CAUSE\n(\w+ +(True|False .*)\n){6,}$/,
  );
  expect(await output('dirpath where /file')).toMatch(/^PART .*\nentry +0 +mds +224 +demo-mds-\d/);
  const { members, ...status } = await cluster.status();
  expect(status).toMatchObject({
    healthy: true,
    tableVersion: expect.any(Number),
    hotDirectories: [],
  });
  expect(members.map(({ role, primaries }) => `${role} ${primaries}`)).toEqual([
    'index 1',
    'mds 512',
    'mds 512',
    'osd 1024',
  ]);
});

test.each([
  ['put missing /x', 'local missing: no such file or directory'],
  ['put dir /x', 'dir is a directory; add -r'],
  ['put file /dir', "/dir is a directory; give the copy's full name, such as /dir/file"],
  ['put file /missing/x', 'write /missing/x: no such file or directory'],
  ['get /file .', ". is a directory; give the copy's full name, such as ./file"],
  ["get /file 'no such/$&'", 'local no such/$&: no such file or directory'],
  ['get -r /dir file', 'local file: file already exists'],
  ['mkdir /missing/x', 'mkdir /missing/x: no such file or directory; add -p to make its parents'],
  ['rm /dir', 'rm /dir: is a directory; add -r'],
  ['mv /file /dir', 'rename /file -> /dir: is a directory; give the full new name'],
  ['mv /dir /dir/sub/x', 'rename /dir -> /dir/sub/x: a directory cannot be moved into itself'],
  ['ln /dir /x', 'link /dir -> /x: a directory cannot have a hard link'],
  ["cat $'/a\\nb\\xff'", 'open /a\\x0ab\\xff: no such file or directory'],
  ['put file', "missing required argument 'remote'; see `dirpath put --help`"],
  ['stats', /^dirpath: unknown command 'stats' \(did you mean .*\); see `dirpath --help`\n$/],
  ['chmod u+x /file', /^dirpath: .*Give an octal mode, such as 644; see `dirpath chmod --help`\n$/],
  [
    'chown alice /file',
    /^dirpath: .*Give numbers: UID, UID:GID or :GID; see `dirpath chown --help`\n$/,
  ],
  [
    '--dir nowhere ls',
    /^dirpath: there is no cluster in \S+nowhere; run `dirpath up`, or give --dir or --connect\n$/,
  ],
  ['--connect missing ls', 'cannot read missing: no such file or directory'],
  ['--connect file ls', 'file is not a connection file: bad JSON'],
  ['--connect file down', 'down is for a local cluster; give --dir, or use kubectl on Kubernetes'],
])('dirpath %s fails with one line', async (command, line) => {
  const stderr = typeof line === 'string' ? `dirpath: ${line}\n` : expect.stringMatching(line);
  expect(await shell(`dirpath ${command}`)).toEqual({ code: 1, stdout: '', stderr });
});

test('a stopped cluster is named as such, and has its files when it is started again', async () => {
  const { code, stderr } = await shell('dirpath down; dirpath ls');
  expect(stderr).toMatch(/^dirpath: the cluster in \S+ is stopped; start it with `dirpath up`\n$/);
  expect(code).toBe(1);
  expect(await output('dirpath up --detach >/dev/null; dirpath cat /file')).toBe('hello\n');
});
