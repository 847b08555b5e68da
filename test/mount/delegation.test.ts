import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { metricTotal } from '../server/scrape.ts';
import { python, Stage } from './mounts.ts';

const stage = new Stage();

const FILL = `
def fill(count, prefix='f'): [write(prefix + str(n), 'text ' + str(n), 'x') for n in range(count)]
`;
const DESCRIBE = `[[n, s.st_ino, s.st_size, s.st_mode, s.st_uid, str(s.st_mtime_ns), str(s.st_ctime_ns)] for n in names for s in [os.stat(n)]]`;

async function callsOf(operation: string, work: () => Promise<unknown>): Promise<number> {
  const members = [...(await stage.rig.members('mds')), ...(await stage.rig.members('index'))];
  const total = () =>
    metricTotal(
      members,
      'dirpath_requests_total',
      new RegExp(`operation="${operation}",outcome="ok"`),
    );
  const before = await total();
  await work();
  return (await total()) - before;
}

async function filler(directory: string) {
  const program = python(directory);
  await program.run(FILL);
  return program;
}

test('most creates of a burst need no call, and another mount sees exactly what this one was shown', async () => {
  const { a, b } = await stage.directory();
  const writer = await filler(a);
  const names = `names = ['f' + str(n) for n in range(300) if n % 7]`;
  const work = `
shown = []
for n in range(300):
\tname = 'f' + str(n)
\twith open(name, 'x') as f: f.write('text ' + str(n))
\tif n % 2: os.chmod(name, 0o4750); os.utime(name, ns=(1, n))
\tif n % 3 == 0: os.chown(name, 7, 8)
\tnames = [name]
\tif n % 7: shown += ${DESCRIBE}
\telse: os.unlink(name)
0`;
  expect(await callsOf('create', () => writer.run(work))).toBeLessThan(150);
  // Only now, since entering the directory takes it from the writer.
  const reader = python(b);
  await reader.run(names);
  expect(await reader.run(DESCRIBE)).toEqual(await writer.run('shown'));
  expect(await readFile(join(b, 'f299'), 'utf8')).toBe('text 299');
  expect(await readdir(b)).toHaveLength(257);
});

test.for([
  ['renamed', `os.rename('f19', 'g'); open('g').read()`, 'text 19'],
  ['linked', `os.link('f19', 'g'); os.stat('f19').st_nlink`, 2],
  ['listed', `len(os.listdir('.'))`, 20],
  ['counted', `os.stat('.').st_size`, 20],
  [
    'made large',
    `f = open('f19', 'a'); f.write('x' * 99993); f.close(); len(open('f19').read())`,
    100_000,
  ],
  ['truncated', `os.truncate('f19', 2); open('f19').read()`, 'te'],
  ['given an attribute', `os.setxattr('f19', 'user.a', b'1'); os.listxattr('f19')`, ['user.a']],
  [
    'unlinked while open',
    `f = open('f19'); os.unlink('f19'); [os.fstat(f.fileno()).st_nlink, f.read()]`,
    [0, 'text 19'],
  ],
  ['made again', `os.unlink('f19'); open('f19', 'x').close(); os.stat('f19').st_size`, 0],
] as const)('a file that was just created can be %s', async ([, script, expected]) => {
  const program = await filler((await stage.directory()).a);
  expect(await program.run(`fill(20); ${script}`.replaceAll('; ', '\n'))).toEqual(expected);
});

test.for([
  ['the file', 'f19'],
  ['its directory', '.'],
])('after an fsync of %s, a file outlasts its mount', async ([, synced]) => {
  const [{ path }, doomed] = [await stage.directory(), await stage.mount()];
  const program = await filler(doomed.path(path));
  await program.run(
    `fill(20); os.fsync(os.open('${synced}', os.O_RDONLY)); os.kill(${doomed.process.pid}, 9)`,
  );
  expect(String(await stage.rig.client.readFile(`${path}/f19`))).toBe('text 19');
});

test('with --no-delegation every create is a call, and a mount that is stopped sends what it has', async () => {
  const [{ path }, plain, usual] = [
    await stage.directory(),
    await stage.mount({ flags: ['--no-delegation'] }),
    await stage.mount(),
  ];
  const [first, second] = [await filler(plain.path(path)), await filler(usual.path(path))];
  expect(await callsOf('create', () => first.run('fill(20)'))).toBe(20);
  await second.run(`os.mkdir('sub'); fill(20, 'sub/'); os.kill(${usual.process.pid}, 15)`);
  expect([await usual.exitCode, usual.log]).toEqual([0, '']);
  expect(String(await stage.rig.client.readFile(`${path}/sub/19`))).toBe('text 19');
});

test('two mounts that race for the same names win each once', async () => {
  const { a, b } = await stage.directory();
  const race = `
won = []
for n in range(400):
\ttry: os.close(os.open(str(n), os.O_CREAT | os.O_EXCL)); won.append(n)
\texcept FileExistsError: pass
won`;
  const won = await Promise.all([python(a).run(race), python(b).run(race)]);
  expect(won.flat().sort((x, y) => x - y)).toEqual([...Array(400).keys()]);
  expect(stage.a.log + stage.b.log).toBe('');
  expect(await stage.rig.local.attempt('fsck')).toMatchObject({ code: 0 });
});

test('a file that is replaced over and over can always be opened and read', async () => {
  const { a } = await stage.directory();
  const [writer, reader] = [python(a), python(a)];
  await writer.run(`write('file', 'text')`);
  const replacing = writer.run(
    `for n in range(1500): write('next', 'text'); os.rename('next', 'file')\nwrite('done', '')`,
  );
  const reading = reader.run(
    `seen = set()\nwhile not os.path.exists('done'): seen.add(read('file'))\nlist(seen)`,
  );
  expect(await Promise.all([replacing, reading])).toEqual([null, ['text']]);
});

test('a tree is made and changed with hardly a call for any one change', async () => {
  const { a, b } = await stage.directory();
  const program = python(a);
  const work = `
for n in range(40):
\tos.makedirs('new/sub'); write('new/sub/large', 'x' * 50000); os.symlink('sub/large', 'new/link')
\tos.link('new/sub/large', 'new/other'); os.mkfifo('new/fifo'); os.setxattr('new/other', 'user.a', b'1')
\tos.setxattr('new', 'user.b', b'2'); os.chown('new', 7, 8); os.chmod('new', 0o750); os.utime('new', ns=(1, 2))
\tos.mkdir('gone'); os.rmdir('gone'); os.rename('new', str(n))
0`;
  const single =
    'mkdir|removeDirectory|renameDirectory|create|makeNode|link|setXattr|setDirectory.*|commitChunks|commitRanges|writeSmall';
  expect(await callsOf(`(${single})`, () => program.run(work))).toBeLessThan(100);
  const seen = `[oct(s.st_mode), s.st_uid, s.st_mtime_ns, s.st_nlink, os.getxattr('39', 'user.b'), len(read('39/link')), os.stat('39/other').st_nlink, os.getxattr('39/sub/large', 'user.a'), len(os.listdir('.'))]`;
  expect(await python(b).run(`s = os.stat('39')\n${seen}`)).toEqual([
    '0o40750',
    7,
    2,
    3,
    '2',
    50_000,
    2,
    '1',
    40,
  ]);
});

test('lines of a new log need no call, and one call each once they are synced', async () => {
  const { a, b } = await stage.directory();
  const program = python(a);
  await program.run(`
def log(numbers, sync):
\tfor n in numbers:
\t\twith open('log', 'ab', 0) as f: f.write(b'%0999d\\n' % n); sync and os.fsync(f.fileno())
0`);
  const direct = '(writeSmall|commitRanges)';
  expect(await callsOf(direct, () => program.run('log(range(500), False)'))).toBeLessThan(250);
  const lines = (count: number) => `''.join('%0999d\\n' % n for n in range(${count}))`;
  expect(await program.run(`read('log') == ${lines(500)}`)).toBe(true);
  await program.run('log([500], True)');
  const writes = '(writeSmall|commitRanges|allocate.*|commitJournal)';
  expect(await callsOf(writes, () => program.run('log(range(501, 551), True)'))).toBe(50);
  expect(await python(b).run(`read('log') == ${lines(551)}`)).toBe(true);
});

async function directoryOfFiles(count: number) {
  const directory = await stage.directory();
  await stage.rig.client.writeFiles(
    Array.from({ length: count }, (_, number) => ({
      path: `${directory.path}/f${number}`,
      content: '',
    })),
  );
  return directory;
}

test('unlinking many files takes hardly a call for their attributes, and those stay coherent', async () => {
  const { a, b, path } = await directoryOfFiles(250);
  const { client } = stage.rig;
  await client.link(`${path}/f249`, `${path}-link`);
  const program = python(a);
  const work = () =>
    program.run(`[os.unlink('f' + str(n)) for n in range(249)] and os.stat('f249').st_nlink`);
  const calls = await callsOf('(open|lookup)(Many)?', async () => expect(await work()).toBe(2));
  expect(calls).toBeLessThan(15);
  await client.unlink(`${path}-link`);
  expect(await program.run(`os.stat('f249').st_nlink`)).toBe(1);
  expect(await readdir(b)).toEqual(['f249']);
});

test('files that were renamed have their attributes fetched in batches when they are unlinked', async () => {
  const program = python((await directoryOfFiles(600)).a);
  const work = `
for n in range(600): os.rename('f' + str(n), 'g' + str(n))
for n in range(600): os.unlink('g' + str(n))
os.listdir('.')`;
  const calls = await callsOf('(open|lookup)(Many)?', async () =>
    expect(await program.run(work)).toEqual([]),
  );
  expect(calls).toBeLessThan(40);
});

test('in the midst of a removal, a file shows what another mount does through a descriptor', async () => {
  const { a, b } = await directoryOfFiles(20);
  const [remover, other] = [python(a), python(b)];
  await other.run(`f = os.open('f19', os.O_RDWR)`);
  const seen = `s = os.stat('f19')\n[s.st_size, s.st_uid, read('f19')]`;
  await remover.run(`[os.unlink('f' + str(n)) for n in range(10)] and len(os.listdir('.'))`);
  expect(await remover.run(seen)).toEqual([0, 0, '']);
  await other.run(`os.write(f, b'text'); os.fchown(f, 7, 7); os.close(f)`);
  expect(await remover.run(seen)).toEqual([4, 7, 'text']);
});

test('a listing in the midst of a removal brings back no name that has gone since it began', async () => {
  const program = python((await directoryOfFiles(2000)).a);
  const work = `
os.unlink('f0')
listing = os.scandir('.'); next(listing)
for n in range(1, 2000): os.unlink('f' + str(n))
[entry.name for entry in listing if os.path.lexists(entry.name)]`;
  expect(await program.run(work)).toEqual([]);
});
