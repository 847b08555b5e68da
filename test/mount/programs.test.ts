import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { needs, Stage } from './mounts.ts';
import { describeTree, makeTree, shell } from './programs.ts';

const stage = new Stage();
const SOURCES = fileURLToPath(new URL('../../core', import.meta.url));

test.for([
  ['tar', 'tar -C "$1" --format=posix -cf "$1.tar" . && tar -xpf "$1.tar" && tar -df "$1.tar"'],
  ['rsync', 'rsync -aH "$1/" .'],
  ['cp', 'cp -a "$1/." .'],
] as const)('%s copies a tree exactly', async ([program, script], context) => {
  needs(context, program);
  const [{ a, b }, local] = [await stage.directory(), await stage.scratch()];
  await makeTree(local, 30);
  expect(await shell(a, script, local)).toBe('');
  expect(await describeTree(b)).toBe(await describeTree(local));
});

test('git clones, commits and repacks, and the other mount finds the repository sound', async (context) => {
  needs(context, 'git');
  const [{ a, b }, local] = [await stage.directory(), await stage.scratch()];
  const commit =
    'git add -A; git -c user.name=test -c user.email=test@example.com commit -qm change';
  await shell(local, `git init -q -b main; cp -r "$1" core; ${commit}`, SOURCES);
  await shell(
    a,
    `git clone -q --no-local "$1" clone; cd clone; git mv core moved; date > new; ${commit}; git gc -q`,
    local,
  );
  expect(
    await shell(
      b,
      'cd clone; git fsck --strict --full; git status --short; diff -r moved "$1/core"; git rev-list --count HEAD',
      local,
    ),
  ).toBe('2\n');
});

test('make builds a C program in parallel, which runs from the other mount, and rebuilds only what changed', async (context) => {
  needs(context, 'make', 'cc');
  const { a, b } = await stage.directory();
  await shell(
    a,
    `for n in 1 2 3; do echo "int f$n(void) { return $n; }" > f$n.c; done
    echo 'int f1(), f2(), f3(); int main(void) { __builtin_printf("%d\\n", f1() + f2() + f3()); }' > main.c
    printf 'main: main.o parts.a\\nparts.a: f1.o f2.o f3.o\\n\\tar rcs $@ $^\\n' > Makefile
    make -s -j3`,
  );
  expect(await shell(b, './main; make -q; sed -i s/2\\;/20\\;/ f2.c')).toBe('6\n');
  expect((await shell(a, 'make')).match(/\w+\.c\b/g)).toEqual(['f2.c']);
  expect(await shell(b, './main')).toBe('24\n');
});

test('SQLite takes transactions from two mounts at once', async (context) => {
  needs(context, 'sqlite3');
  const { a, b } = await stage.directory();
  await shell(
    a,
    `sqlite3 db 'create table total(n); insert into total values(0); create table log(n unique, padding)'`,
  );
  const transaction =
    'begin immediate; update total set n = n + 1; insert into log select n, randomblob(3000) from total; commit;';
  const writer = `(echo .timeout 240000; for _ in {1..25}; do echo "$1"; done) | sqlite3 -bail db`;
  expect(await Promise.all([a, b].map((mount) => shell(mount, writer, transaction)))).toEqual([
    '',
    '',
  ]);
  expect(
    await shell(
      b,
      `sqlite3 db 'pragma integrity_check; select n from total; select count(*), max(n) from log'`,
    ),
  ).toBe('ok\n50\n50|50\n');
});

test.for(['--ioengine=psync', '--ioengine=psync --direct=1', '--ioengine=mmap'])(
  'fio %s verifies its random writes, and again from the other mount',
  async (engine, context) => {
    needs(context, 'fio');
    const { a, b } = await stage.directory();
    const job = `fio --name=job ${engine} --rw=randwrite --bsrange=4k-64k --size=4m --numjobs=2 --verify=crc32c --verify_fatal=1 --verify_state_save=0 --output-format=json`;
    for (const [mount, flags] of [
      [a, ''],
      [b, '--verify_only'],
    ] as const) {
      const { jobs } = JSON.parse(await shell(mount, `${job} ${flags}`));
      expect(jobs).toMatchObject(Array(2).fill({ error: 0, read: { io_bytes: 4 * 2 ** 20 } }));
    }
  },
);
