import { release } from 'node:os';
import { expect, type TestContext, test } from 'vitest';
import { python, Stage } from './mounts.ts';
import { type Python, shell } from './programs.ts';

/** The user of this machine who is root in the pod. */
const FIRST_ID = 200_000;
const MAPS_IDS = release().localeCompare('6.12', 'en', { numeric: true }) >= 0;
const stage = new Stage();

const needsMapping = ({ skip }: TestContext): void =>
  skip(!MAPS_IDS, 'Linux maps ids on a FUSE mount only from 6.12 on');

/**
 * A process in a user namespace, working in a bind of the directory that maps its ids. That is
 * what a container's runtime sets up for `hostUsers: false`. The bind is attached nowhere, so it
 * ends with the process.
 */
async function podIn(directory: string, uid: number): Promise<Python> {
  const [pod, runtime] = [python('/'), python('/')];
  await pod.run('CLONE_NEWUSER = 0x10000000\nchecked(libc.unshare(CLONE_NEWUSER))');
  const tree = await runtime.run(`
    for kind in 'ug': write(f'/proc/${pod.pid}/{kind}id_map', '0 ${FIRST_ID} 65536')
    OPEN_TREE, MOUNT_SETATTR, AT_FDCWD, CLONE, AT_EMPTY_PATH, IDMAP = 428, 442, -100, 1, 0x1000, 0x100000
    tree = checked(libc.syscall(OPEN_TREE, AT_FDCWD, b'${directory}', CLONE))
    change = struct.pack('4Q', IDMAP, 0, 0, os.open('/proc/${pod.pid}/ns/user', os.O_RDONLY))
    checked(libc.syscall(MOUNT_SETATTR, tree, b'', AT_EMPTY_PATH, change, ctypes.c_size_t(32)))
    tree`);
  const address = `'\\0dirpath-test-${pod.pid}'`;
  await pod.run(`door = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM); door.bind(${address})`);
  await runtime.run(`
    sender = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM); sender.connect(${address})
    socket.send_fds(sender, [b'.'], [${tree}])`);
  // By way of root, since only leaving root drops the capabilities that a new namespace gives.
  await pod.run(
    `become(0, 0); become(${uid}, ${uid}); os.fchdir(socket.recv_fds(door, 1, 1)[1][0])`,
  );
  return pod;
}

test.for([[[]], [['--no-delegation']]])(
  "what a pod with its own users makes is stored under the pod's ids (flags: %j)",
  async ([flags], context) => {
    needsMapping(context);
    const { b, path } = await stage.directory();
    const mount = await stage.mount({ flags: ['--allow-other', ...flags] });
    const pod = await podIn(mount.path(path), 1000);
    await pod.run(`
      write('file', 'text'); os.mkdir('directory'); os.symlink('file', 'symlink'); os.mkfifo('fifo')
      os.link('file', 'link'); os.rename('link', 'directory/link'); os.chmod('file', 0o600)`);
    expect(await pod.run(`[os.stat('file').st_uid, read('directory/link')]`)).toEqual([
      1000,
      'text',
    ]);
    expect(await shell(b, `find . -mindepth 1 -printf '%U:%G\\n'`)).toBe('1000:1000\n'.repeat(5));
  },
);

test("modes hold in such a pod, and its root is not the machine's", async (context) => {
  needsMapping(context);
  const { a, b } = await stage.directory();
  await shell(b, 'umask 077; echo secret | tee mapped unmapped; chown 70000 unmapped');
  await python(b).run(`for name in ['trusted.t', 'user.u']: os.setxattr('mapped', name, b'')`);
  const [root, user] = [await podIn(a, 0), await podIn(a, 1000)];
  expect(await user.try(`read('mapped')`)).toBe('EACCES');
  expect(await root.try(`read('unmapped')`)).toBe('EACCES');
  expect(await root.run(`os.listxattr('mapped')`)).toEqual(['user.u']);
  await root.run(`os.chown('mapped', 1000, 2000)`);
  expect(await user.run(`read('mapped')`)).toBe('secret\n');
  expect(await shell(b, 'stat -c %u:%g mapped')).toBe('1000:2000\n');
});

test("a pod's root does not get another's file by creating it at the same moment", async (context) => {
  needsMapping(context);
  const { a, b } = await stage.directory();
  const [root, stranger] = [await podIn(a, 0), python(b)];
  await stranger.run('become(70000, 70000)');
  for (let round = 0; round < 100; round++) {
    const create = `os.fstat(os.open('${round}', os.O_CREAT | os.O_RDWR, 0o600)).st_uid`;
    const [owner] = await Promise.all([root.try(create), stranger.try(create)]);
    expect([0, 'EACCES']).toContain(owner);
  }
});

if (!MAPS_IDS)
  test('an older kernel refuses to map ids', async () => {
    await expect(podIn((await stage.directory()).a, 0)).rejects.toThrow(/^(EINVAL|ENOSYS) /);
  });
