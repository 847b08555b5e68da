import { join } from 'node:path';
import { expect, test } from 'vitest';
import { FEATURE_LEVELS } from '../../../core/cluster/feature-level.ts';
import { FEW_SLOTS } from '../../failure/rig.ts';
import { callsDuring } from '../calls.ts';
import { python, Stage } from '../mounts.ts';
import { type Python, shell } from '../programs.ts';

const NOREPLACE = 1;
const EXCHANGE = 2;
const WHITEOUT = 4;

const SHAPE = { mds: 1, osd: 1, cluster: { ...FEW_SLOTS, copies: 1 } };
const stage = new Stage({
  ...SHAPE,
  cluster: { ...SHAPE.cluster, maxFeatureLevel: FEATURE_LEVELS.linux - 1 },
});

const renaming = (from: string, to: string, flags: number): string =>
  `checked(libc.renameat2(-100, b'${from}', -100, b'${to}', ${flags}))`;
const rename = (program: Python, from: string, to: string, flags: number) =>
  program.try(renaming(from, to, flags));

const TMPFILE = `os.close(os.open('.', os.O_TMPFILE | os.O_RDWR))`;

let raising: Promise<void> | undefined;

/** Every test but the first begins with it. */
function raiseLevel(): Promise<void> {
  raising ??= (async () => {
    await stage.rig.apply({
      ...SHAPE,
      cluster: { ...SHAPE.cluster, maxFeatureLevel: FEATURE_LEVELS.linux },
    });
    const { a, b } = await stage.directory();
    await shell(a, 'touch f g');
    for (const program of [python(a), python(b)])
      await expect.poll(() => rename(program, 'f', 'g', EXCHANGE)).toBe(0);
  })();
  return raising;
}

test('below their feature level the calls are refused, and the same mount has them after it has risen', async () => {
  const { a } = await stage.directory();
  await shell(a, 'touch f g');
  const program = python(a);
  const outcomes = async () => [
    await rename(program, 'f', 'g', EXCHANGE),
    await rename(program, 'f', 'g', WHITEOUT),
    await program.try(TMPFILE),
  ];
  expect(await outcomes()).toEqual(['EINVAL', 'EINVAL', 'ENOTSUP']);
  await raiseLevel();
  expect(await outcomes()).toEqual([0, 0, null]);
});

const TREE = `
  mkdir -p p/d/inner p/empty q/e sticky/theirs closed mine/{own,root} mine/sub/own
  for f in p/f p/g p/d/in q/h q/e/in sticky/{own,root} closed/f mine/f; do echo $f > $f; done
  ln p/f q/same; ln -s f p/link; chmod 1777 sticky
  chown 1000:1000 sticky/own mine mine/{own,f,sub,sub/own}; chown :50 q; chmod 2777 q`;

const AS_ROOT: [string, string, number][] = [
  ['p/f', 'p/g', EXCHANGE],
  ['p/f', 'q/h', EXCHANGE],
  ['p/g', 'q/same', EXCHANGE],
  ['p/d', 'p/empty', EXCHANGE],
  ['p/empty', 'q/e', EXCHANGE],
  ['p/link', 'q/e', EXCHANGE],
  ['p/link', 'q/h', EXCHANGE],
  ['p/d', 'p/d', EXCHANGE],
  ['p/f', 'p/missing', EXCHANGE],
  ['p/missing', 'p/f', EXCHANGE],
  ['q', 'q/h/inner', EXCHANGE],
  ['q/h/in', 'q', EXCHANGE],
  ['p/f', 'p/g', EXCHANGE | NOREPLACE],
  ['p/f', 'p/g', EXCHANGE | WHITEOUT],
  ['p/g', 'q/same', WHITEOUT],
  ['p/f', 'p/g', WHITEOUT | NOREPLACE],
  ['p/f', 'p/d', WHITEOUT],
  ['p/d', 'q/h', WHITEOUT],
  ['q/h', 'q/h/inner/x', WHITEOUT],
  ['p/f', 'p/new', WHITEOUT | NOREPLACE],
  ['q/same', 'p/new', WHITEOUT],
  ['q/h', 'p/d', WHITEOUT],
  ['p/f', 'p/d', EXCHANGE],
  ['p/d', 'p/again', WHITEOUT],
];

const AS_USER: [string, string, number][] = [
  ['mine/f', 'sticky/root', EXCHANGE],
  ['sticky/theirs', 'mine/f', EXCHANGE],
  ['mine/f', 'closed/f', EXCHANGE],
  ['closed/f', 'mine/f', EXCHANGE],
  ['mine/sub/own', 'mine/root', EXCHANGE],
  ['mine/root', 'mine/sub/own', EXCHANGE],
  ['mine/root', 'mine/own', EXCHANGE],
  ['mine/f', 'sticky/own', EXCHANGE],
  ['sticky/root', 'mine/new', WHITEOUT],
  ['mine/f', 'closed/new', WHITEOUT],
  ['mine/f', 'mine/new', WHITEOUT],
  ['mine/sub', 'mine/moved', WHITEOUT],
];

/** Only a directory's link count shows that it knows of its subdirectories. */
const describe = (directory: string): Promise<string> =>
  shell(
    directory,
    `{ find . -mindepth 1 -printf '%p %y %U:%G %m %n %l\\n'
    find . -type f -exec grep -H . {} +; find . -type c -exec stat -c '%n %t:%T' {} +; } | sort`,
  );

/** Not the local disk, whose file system may lack the flags or count links in another way. */
async function inMemory(): Promise<string> {
  const point = await stage.mountPoint('local');
  await shell('/', 'mount -t tmpfs tmpfs "$1"', point);
  return point;
}

test.for(['the same', 'another'])(
  'exchanges and whiteouts do what they do on Linux, seen after each from %s mount',
  async (observer) => {
    await raiseLevel();
    const { a, b } = await stage.directory();
    const local = await inMemory();
    for (const directory of [local, a]) await shell(directory, TREE);
    const [linux, mount] = [python(local), python(a)];
    for (const steps of [AS_ROOT, AS_USER]) {
      for (const step of steps) {
        const expected = await rename(linux, ...step);
        expect([step, await rename(mount, ...step)]).toEqual([step, expected]);
        // The other mount caches all that it sees, and keeps this one from having it delegated.
        const seenIn = observer === 'another' ? b : a;
        if (expected === 0) expect(await describe(seenIn)).toBe(await describe(local));
      }
      if (steps === AS_ROOT)
        for (const program of [linux, mount]) await program.run('become(1000, 1000)');
    }
    expect([await describe(a), await describe(b)]).toEqual(Array(2).fill(await describe(local)));
  },
);

test('exchanges of what a mount has just made take no calls of their own', async () => {
  await raiseLevel();
  const mount = await stage.mount();
  const { b, path } = await stage.directory();
  const program = python(mount.path(path));
  const calls = await callsDuring(stage, () =>
    program.run(`
      os.makedirs('p/d'); os.mkdir('q'); write('p/d/in', 'in'); write('q/f', 'f')
      for _ in range(21): ${renaming('p/d', 'q/f', EXCHANGE)}
      None`),
  );
  expect(calls.of('exchange') + calls.of('exchangeDirectory'), calls.text).toBe(0);
  expect(await shell(b, 'cat p/d q/f/in; stat -c %h p q')).toBe('fin2\n3\n');
});

test('a program in an exchanged directory stays there, and another mount never misses a name', async () => {
  await raiseLevel();
  const { a, b } = await stage.directory();
  await shell(a, 'mkdir -p p/d q; echo in > p/d/f; echo file > q/f');
  const [inside, swapper, rival] = [python(join(a, 'p/d')), python(a), python(b)];
  const parent = `[e.inode() for e in os.scandir('..')] == [os.stat('.').st_ino], os.getcwd()[-3:]`;
  expect(await inside.run(parent)).toEqual([true, 'p/d']);
  const swaps = (count: number) =>
    `len([${renaming('p/d', 'q/f', EXCHANGE)} for _ in range(${count})])`;
  let swapping = true;
  const swapped = swapper.run(swaps(21)).finally(() => (swapping = false));
  while (swapping) await rival.run(`[os.lstat(name).st_ino for name in ('p/d', 'q/f')]`);
  await swapped;
  expect(await inside.run(parent)).toEqual([true, 'q/f']);
  expect(await rival.run(`read('p/d') + read('q/f/f')`)).toBe('file\nin\n');
});

test('with a key that is tied to a user, the servers hold even root to the same rules', async () => {
  await raiseLevel();
  const { a, path } = await stage.directory();
  const local = await inMemory();
  for (const directory of [local, a]) await shell(directory, TREE);
  const root = (await stage.rig.client.stat(path)).id;
  const connection = await stage.connectionWith({ root, user: { uid: 1000, gid: 1000 } });
  const [linux, mount] = [python(local), python((await stage.mount({ connection })).directory)];
  await linux.run('become(1000, 1000)');
  const devices = [0, 1].map(
    (minor) => `os.mknod('mine/c${minor}', stat.S_IFCHR | 0o600, ${minor})`,
  );
  for (const call of [...AS_USER.map((step) => renaming(...step)), ...devices])
    expect([call, await mount.try(call)]).toEqual([call, await linux.try(call)]);
  expect(await describe(a)).toBe(await describe(local));
  await stage.rig.local.run('fsck');
});
