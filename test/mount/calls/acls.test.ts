import { beforeAll, beforeEach, expect, test } from 'vitest';
import { FEATURE_LEVELS } from '../../../core/cluster/feature-level.ts';
import { encodeAcl } from '../../client/linux/acls.ts';
import { until } from '../../failure/rig.ts';
import { callsDuring } from '../calls.ts';
import { findObstacle, needs, python, Stage } from '../mounts.ts';
import { makeTree, Python, shell } from '../programs.ts';

const stage = new Stage({
  mds: 1,
  osd: 1,
  cluster: { copies: 1, maxFeatureLevel: FEATURE_LEVELS.bulk },
});
let belowTheLevel: unknown[];

// The two mounts that the tests share begin below the level that brings ACLs.
beforeAll(async () => {
  if (findObstacle()) return;
  const { a, b } = await stage.directory();
  const programs = [new Python(a), new Python(b)];
  const [first] = programs;
  const list = `bytes.fromhex('${encodeAcl('u::7,u:7:7,g::7,m::7,o::7').toString('hex')}')`;
  const set = (name: string) => `os.setxattr('${name}', 'system.posix_acl_access', ${list})`;
  try {
    await first.run(`os.umask(0o27); write('file', ''); os.mkdir('d')`);
    belowTheLevel = [
      await first.try(set('file')),
      await first.try(set('d')),
      await first.try(`[os.stat(name).st_mode & 0o777 for name in ['file', 'd']]`),
    ];
    await stage.rig.apply({ cluster: { maxFeatureLevel: FEATURE_LEVELS.linux } });
    for (const program of programs)
      await until('the mount takes a list', async () => (await program.try(set('.'))) === null);
  } finally {
    await Promise.all(programs.map((program) => program.kill()));
  }
});
beforeEach((context) => needs(context, 'setfacl', 'setpriv'));

/** `as USER COMMAND` runs it with that user, and a group of the same number. */
const AS = 'as() { setpriv --clear-groups --reuid "$1" --regid "$@"; }';
const SHARE = 'setfacl -m u:1000:rwx,u:1001:rwx,o::-,d:u:1000:rwx,d:u:1001:rwx,d:o::- .';
const DESCRIBE = `find . -mindepth 1 -printf '%p %y %U:%G %m\\n' | sort
  find . -mindepth 1 ! -type l -print0 | sort -z | xargs -0 getfacl -n`;

async function user(directory: string, uid: number): Promise<Python> {
  const program = python(directory);
  await program.run(`become(${uid}, ${uid})`);
  return program;
}

const READS = [
  'getXattrs',
  'resolve',
  'lookup',
  'open',
  'list',
  'statDirectory',
  'readDirectories',
  'readShards',
];

/** For a moment the servers give no lasting lease on what has just changed. */
function untilCached(directory: string): Promise<void> {
  return until('a walk is answered from the cache', async () => {
    const calls = await callsDuring(stage, () => shell(directory, 'find . -ls >/dev/null'));
    return !READS.some(calls.of);
  });
}

test('below their feature level lists are refused, and the umask applies', () => {
  expect(belowTheLevel).toEqual(['ENOTSUP', 'ENOTSUP', [0o640, 0o750]]);
});

const SCENE = `${AS}
  umask 077
  mkdir plain shared minimal; mkfifo plain/fifo; touch plain/file; chmod 755 plain
  setfacl -dm g::rx,o::r minimal; touch minimal/file; mkdir minimal/directory
  cd shared; ${SHARE}
  as 1000 sh -c 'mkdir d d/e; echo one > d/file; mkfifo fifo; ln -s d/file soft; touch masked bare'
  as 1001 sh -c 'echo two >> d/file; mv d/file d/e; cat d/e/file; touch d/own'
  python3 -c 'import os; os.setgid(1000); os.setuid(1000); fd = os.open(".", os.O_TMPFILE | os.O_RDWR, 0o666); os.link(f"/proc/self/fd/{fd}", "unnamed", src_dir_fd=fd)'
  as 1002 ls || true
  as 1001 setfacl -m u:1002:r masked || true
  as 1000 chmod 640 masked; as 1001 cat masked; as 1001 tee masked </dev/null || true
  as 1000 setfacl -b bare; as 1001 cat bare || true
  as 1000 setfacl -k d; as 1000 touch d/late
  for name in member stranger; do touch $name; chown 1000:50 $name; chmod 2770 $name; done
  setpriv --reuid 1000 --regid 1000 --groups 50 setfacl -m u:7:r member; as 1000 setfacl -m u:7:r stranger
  python3 -c 'import os; print([sorted(os.listxattr(name)) for name in [".", "d", "bare"]])'
  cd ..; ${DESCRIBE}`;

test.for([[[]], [['--no-delegation']]])(
  'several users get what a local disk gives them (flags: %j)',
  async ([flags]) => {
    const { b, path } = await stage.directory();
    const mount =
      flags.length > 0 ? await stage.mount({ flags: ['--allow-other', ...flags] }) : stage.a;
    const local = await stage.scratch();
    await shell(local, 'chmod 777 .');
    const expected = await shell(local, SCENE);
    expect(expected).toContain('./shared/unnamed f 1000:1000 660');
    expect(await shell(mount.path(path), SCENE)).toBe(expected);
    expect(await shell(b, DESCRIBE)).toBe(await shell(local, DESCRIBE));
  },
);

test("another mount's change holds at once, also when the mode stays", async () => {
  const { a, b } = await stage.directory();
  await shell(b, 'mkdir d; echo text > d/file; setfacl -m u:7:rx,o::- d d/file');
  const reader = await user(a, 1000);
  for (const name of ['d', 'd/file', 'd', 'd/file']) {
    await shell(b, 'setfacl -m u:1000:rx d d/file');
    expect(await reader.try(`read('d/file')`)).toBe('text\n');
    await shell(b, `setfacl -x u:1000 ${name}`);
    expect(await reader.try(`read('d/file')`)).toBe('EACCES');
  }
});

test('a list that changed while no lease covered it is not used under a new name', async () => {
  const { a, b } = await stage.directory();
  await shell(b, 'echo text > file; mkdir d; setfacl -m u:7:rx,u:1000:rx,o::- file d');
  const reader = await user(a, 1000);
  // The descriptors keep the inodes in the kernel.
  await reader.run(`held = [os.open(name, os.O_RDONLY) for name in ['file', 'd']]`);
  // Stopped, the mount hears no recall, and the changes wait until its leases have run out.
  await stage.rig.paused([stage.a.process.pid], () =>
    shell(b, 'setfacl -x u:1000 file d; mv file new-file; mv d new-d'),
  );
  await untilCached(b);
  for (const name of ['new-file', 'new-d'])
    expect(await reader.try(`os.open('${name}', os.O_RDONLY)`)).toBe('EACCES');
});

test('the servers hold a key that is tied to a user to the lists', async () => {
  const { b, path } = await stage.directory();
  await shell(b, `${SHARE}; echo text | tee open closed; setfacl -x u:1000 closed`);
  const connection = await stage.connectionWith({ user: { uid: 1000, gid: 1000 } });
  const root = python((await stage.mount({ connection })).path(path));
  expect(
    await root.try(`write('open', 'new'); os.umask(0o77); write('own', '')\nread('open')`),
  ).toBe('new');
  expect(await root.try(`read('closed')`)).toBe('EACCES');
  expect(await root.try(`os.removexattr('open', 'system.posix_acl_access')`)).toBe('EPERM');
  expect(await root.run(`os.listxattr('closed')`)).toEqual(['system.posix_acl_access']);
  expect(await shell(b, 'stat -c "%u %a" own')).toBe('1000 660\n');
});

test.for([
  ['cp', 'cp -a "$1/." "$2"'],
  ['tar', 'tar --acls -cf - -C "$1" . | tar --acls -xf - -C "$2"'],
  ['rsync', 'rsync -aHA "$1/" "$2"'],
])('%s copies lists to a mount and from one', async ([program, script], context) => {
  needs(context, program);
  const [source, copy] = [await stage.scratch(), await stage.scratch()];
  const { a, b } = await stage.directory();
  await makeTree(source, 10);
  await shell(source, 'setfacl -Rm u:1000:rX,g:50:w d0 fifo; setfacl -dm u:1001:rwx d0 d1');
  await shell('/', script, source, a);
  await shell('/', script, b, copy);
  expect(await shell(copy, DESCRIBE)).toBe(await shell(source, DESCRIBE));
});

test("a tree under a default list is made through the journal, and a stranger's checks ask no server", async () => {
  const { a, b, path } = await stage.directory();
  const mount = await stage.mount();
  const files = 400;
  const fill = `for d in {1..20}; do mkdir $d; for f in {1..20}; do echo text > $d/$f; done; done`;
  await shell(a, `mkdir plain shared; cd shared; ${SHARE}`);
  const making = await callsDuring(stage, () =>
    shell(mount.path(path, 'shared'), `${AS}; as 1000 bash -c '${fill}'; sync .`),
  );
  expect(making.of('commitJournal'), making.text).toBeGreaterThan(0);
  expect(making.of('create') + making.of('mkdir') + making.of('setAcl'), making.text).toBeLessThan(
    files / 20,
  );
  await shell(mount.path(path, 'plain'), `${fill}; sync .`);

  // `ls -l` asks for each file's list every time, whatever the kernel has cached.
  const walk = `${AS}; as 1001 ls -lR >/dev/null; as 1001 find . -type f -readable | wc -l`;
  await until("a stranger's walk asks no server", async () => {
    const calls = await callsDuring(stage, async () =>
      expect(Number(await shell(b, walk))).toBe(2 * files),
    );
    expect(calls.of('getXattrs'), calls.text).toBe(0);
    return !READS.some(calls.of);
  });
});
