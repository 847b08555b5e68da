import { appendFile, chmod, mkdir, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { copyModules } from '../../bench/compare/trees.ts';
import { callsDuring } from './calls.ts';
import { needs, Stage } from './mounts.ts';
import { shell } from './programs.ts';

const READ_ALL = 'find . -type f -print0 | LC_ALL=C sort -z | xargs -0 cat | cksum';
const SIZES = `find . -type f -printf '%P %s %m\\n' | LC_ALL=C sort | cksum`;
/** Twice as long as any lease that has an end of its own. */
const MINUTE_MS = 60_000;

const stage = new Stage({
  mds: 3,
  osd: 2,
  cluster: { copies: 2, slots: { mds: 1024, osd: 1024 } },
});

test('reading a node_modules takes at most 0.3 calls an entry, and a find a minute later 0.02', async (context) => {
  needs(context, 'tar');
  const local = await stage.scratch();
  const tree = join(local, 'tree');
  await copyModules(tree);
  const entries = Number(await shell(local, 'tar -cf tree.tar -C tree . && find tree | wc -l'));
  expect(entries).toBeGreaterThan(10_000);
  const { a, b } = await stage.directory();
  await shell(a, 'tar -xf "$1/tree.tar" && sync .', local);

  const expected = await shell(tree, READ_ALL);
  const reading = await callsDuring(stage, async () => {
    expect(await shell(b, READ_ALL)).toBe(expected);
  });
  await delay(MINUTE_MS);
  for (const root of [tree, a]) {
    await appendFile(join(root, 'zod/package.json'), '\n');
    await chmod(join(root, 'pino/package.json'), 0o600);
    await rm(join(root, 'fastify/package.json'));
    await mkdir(join(root, 'commander/new'));
    await writeFile(join(root, 'commander/new/file'), 'new');
  }
  const changed = await shell(tree, SIZES);
  const finding = await callsDuring(stage, async () => {
    expect(await shell(b, SIZES)).toBe(changed);
  });
  expect(await readFile(join(b, 'zod/package.json'))).toEqual(
    await readFile(join(tree, 'zod/package.json')),
  );

  const [cold, later] = [reading.total / entries, finding.total / entries];
  console.log(`reading: ${cold.toFixed(2)} calls an entry; find: ${later.toFixed(3)}`);
  expect(cold, reading.text).toBeLessThanOrEqual(0.3);
  expect(later, finding.text).toBeLessThanOrEqual(0.02);
  expect(stage.b.log).toBe('');
});

test('a shuffled training set takes few calls for its layouts', async () => {
  const files = 1000;
  const tree = await stage.scratch();
  const { a, b } = await stage.directory();
  await shell(tree, `for n in $(seq ${files}); do seq $n $((n + 5000)) >$n; done`);
  await shell(a, 'cp "$1"/* . && sync .', tree);
  const epoch = 'ls | shuf --random-source="$1/1" | xargs cat | cksum';
  const expected = await shell(tree, epoch, tree);
  // The other mount has to give the directory back before it can be listed under a lease.
  const asksForNames = async () => (await callsDuring(stage, () => shell(b, 'ls'))).of('list');
  await expect.poll(asksForNames, { interval: 200 }).toBe(0);
  const { of, text } = await callsDuring(stage, async () => {
    expect(await shell(b, epoch, tree)).toBe(expected);
  });
  expect(of('readLayouts') + of('readLayout'), text).toBeLessThan(files / 10);
});

test('a cache that is too small for a tree only costs calls', async () => {
  const { a, path } = await stage.directory();
  await shell(
    a,
    'for d in $(seq 40); do mkdir $d; for f in $(seq 20); do echo $d $f >$d/$f; done; done',
  );
  const expected = await shell(a, READ_ALL);
  const again = async (size: string): Promise<number> => {
    const mount = await stage.mount({ flags: ['--cache-size', size, '--path', path] });
    // The first pass has the other mount give the tree back.
    for (let pass = 0; pass < 2; pass++)
      expect(await shell(mount.directory, READ_ALL)).toBe(expected);
    const { of } = await callsDuring(stage, () => shell(mount.directory, SIZES));
    expect(await mount.stop()).toBe(0);
    return of('readShards');
  };
  expect(await again('32Ki')).toBeGreaterThan(0);
  expect(await again('1Mi')).toBe(0);
});

test('every kind of change to a listed directory shows at once on the other mount', async () => {
  const changes = [
    'touch -r small ../time; echo SMALL >small; touch -r ../time small',
    'touch -r large ../time; echo X | dd of=large conv=notrunc status=none; touch -r ../time large',
    'truncate -s 20000 large',
    'chmod 600 small',
    'chmod 700 below',
    'ln small below/second',
    'ln -sf large link',
    'mv small below/moved',
    'mv below renamed',
    'echo new >large.tmp; mv large.tmp large',
    'rm small',
    'rmdir below',
  ];
  const show = `find . -printf '%p %y %m %n %s %l\\n' | LC_ALL=C sort; ${READ_ALL}`;
  const { a, b } = await stage.directory();
  await shell(
    a,
    `for n in $(seq 0 ${changes.length - 1}); do mkdir -p $n/below; (cd $n; echo small >small; seq 9000 >large; ln -s small link); done`,
  );
  for (const [number, change] of changes.entries()) {
    const [changed, watched] = [join(a, `${number}`), join(b, `${number}`)];
    const asksForNames = async () => {
      const { of } = await callsDuring(stage, () => shell(watched, show));
      return of('list') + of('lookup') + of('lookupMany') + of('open');
    };
    await expect.poll(asksForNames, { interval: 200 }).toBe(0);
    await shell(changed, change);
    expect(await shell(watched, show), change).toBe(await shell(changed, show));
  }
});
