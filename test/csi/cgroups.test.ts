import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readFile, rm, rmdir, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { afterEach, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { hierarchiesIn, moveToNode } from '../../client/csi/cgroups.ts';
import { findProgram, shell } from '../mount/programs.ts';

const MODULE = join(import.meta.dirname, '../../client/csi/cgroups.ts');
const MOVE = `import { moveToNode } from ${JSON.stringify(MODULE)};
  await moveToNode(Number(process.argv[1]), process.argv.slice(2));`;
let scratch: string;

beforeEach(async () => {
  scratch = await mkdtemp(join(tmpdir(), 'dirpath-test-'));
});
afterEach(() => rm(scratch, { recursive: true }));

test('a process is moved in every hierarchy of either version of cgroups', async () => {
  const files = ['2/cgroup.procs', '1/cpu/cgroup.procs', '1/cpuset/cgroup.procs', '1/other/file'];
  files.push('1/cpuset/cpuset.effective_cpus', '1/cpuset/cpuset.cpus', '1/cpuset/cpuset.mems');
  const at = (path: string): string => join(scratch, path);
  for (const file of files) {
    await mkdir(at(`${file}/..`), { recursive: true });
    await writeFile(at(file), '0-1');
  }
  for (const version of ['1', '2']) await moveToNode(42, await hierarchiesIn(at(version)));
  const written = ['2', '1/cpu', '1/cpuset'].map(
    (hierarchy) => `${hierarchy}/dirpath-mounts/cgroup.procs`,
  );
  written.push('1/cpuset/dirpath-mounts/cpuset.mems');
  expect(await Promise.all(written.map((file) => readFile(at(file), 'utf8')))).toEqual([
    '42',
    '42',
    '42',
    '0-1',
  ]);
  await expect(hierarchiesIn(at('1/other'))).rejects.toThrow('holds no cgroups');
});

describe.skipIf(process.getuid?.() !== 0)(
  'in a private cgroup namespace (skipped without root)',
  () => {
    /** The command that moves a process from a new cgroup namespace. Add the pid and hierarchies. */
    const PLUGIN = ['unshare', '--cgroup', process.execPath, '--input-type=module', '--eval', MOVE];

    test("a process leaves the plugin's cgroups, on this machine's own hierarchies", async () => {
      // Of version 1 only one that limits nothing here, so that the test escapes no limit.
      const roots = (await hierarchiesIn('/sys/fs/cgroup')).filter(
        (root) => existsSync(join(root, 'cgroup.controllers')) || basename(root) === 'freezer',
      );
      const nodes = roots.map((root) => join(root, basename(scratch)));
      const mount = spawn('cat');
      onTestFinished(async () => {
        mount.kill('SIGKILL');
        await once(mount, 'exit');
        for (const node of nodes)
          for (const cgroup of ['pod', 'dirpath-mounts', '']) await rmdir(join(node, cgroup));
      });
      for (const node of nodes) await mkdir(join(node, 'pod'), { recursive: true });

      const enterPod = nodes.flatMap((node) =>
        ['$$', mount.pid].map((pid) => `echo ${pid} >${node}/pod/cgroup.procs`),
      );
      await shell(scratch, `${enterPod.join(';')}; "$@"`, ...PLUGIN, String(mount.pid), ...nodes);
      expect(nodes).not.toEqual([]);
      for (const node of nodes)
        expect(await readFile(join(node, 'dirpath-mounts/cgroup.procs'), 'utf8')).toBe(
          `${mount.pid}\n`,
        );
    });

    // `nsdelegate` is one switch for the whole machine, which a test must not flip. So a dangling
    // link gives its `ENOENT`, until a wrapper of `nsenter` mends it.
    test("a move that the kernel refuses is made from the node's namespace", async () => {
      await mkdir(join(scratch, 'dirpath-mounts'));
      await symlink('../node/procs', join(scratch, 'dirpath-mounts/cgroup.procs'));
      // Like one of kind's, the node is a container: it has its own process 1 and cgroup namespace.
      const moveInNode = (prelude: string): Promise<string> =>
        shell(
          scratch,
          `${prelude}; unshare --cgroup --pid --fork --mount-proc sh -c '"$@" && readlink /proc/1/ns/cgroup' - "$@"`,
          ...PLUGIN,
          '42',
          scratch,
        );
      await expect(moveInNode(':')).rejects.toThrow('cannot move a mount');

      const real = findProgram('nsenter');
      const wrapper = `#!/bin/sh
      mkdir node; ${real} "$1" readlink /proc/self/ns/cgroup >node/namespace; exec ${real} "$@"`;
      await writeFile(join(scratch, 'nsenter'), wrapper, { mode: 0o755 });
      const ofNode = await moveInNode('PATH=$PWD:$PATH');
      expect(await shell(scratch, 'cat node/procs node/namespace')).toBe(`42\n${ofNode}`);
    });
  },
);
