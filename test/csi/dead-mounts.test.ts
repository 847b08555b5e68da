import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { mountPoints, mountsAt } from '../../client/csi/mount-table.ts';
import { MiB } from '../../core/limits.ts';
import { until } from '../failure/rig.ts';
import { python, Stage, waitsOnMount } from '../mount/mounts.ts';
import { type Python, shell } from '../mount/programs.ts';
import { Kubelet } from './kubelet.ts';

const MANY_WRITERS = 5;
const stage = new Stage();
let kubelet: Kubelet;

beforeAll(async () => {
  kubelet = await Kubelet.create();
  await kubelet.startPlugin();
});
afterAll(async () => {
  await kubelet.stopPlugin('SIGKILL');
  await rm(kubelet.directory, { recursive: true });
});

const podDirectory = (pod: string): string => join(kubelet.directory, 'pods', pod);
const targetOf = (pod: string, volume = 'data'): string =>
  join(podDirectory(pod), 'volumes/kubernetes.io~csi', volume, 'mount');
const unpublish = (target: string): Promise<Buffer> =>
  kubelet.call('csi.v1.Node/NodeUnpublishVolume', { 1: 'volume', 2: target });
const hasEnded = (pid: number): boolean => !existsSync(`/proc/${pid}/task`);

/** Resolves with the pid of the target's latest mount. The mounts end with the test. */
async function publish(target: string): Promise<number> {
  onTestFinished(async () => {
    // By force, which frees whatever a failed test has left waiting.
    for (const point of await mountPoints())
      if (point.startsWith(kubelet.directory)) await shell('/', 'umount -c -f -l "$1"', point);
    await unpublish(target);
  });
  await kubelet.call('csi.v1.Node/NodePublishVolume', {
    1: 'volume',
    4: target,
    5: { 2: {}, 3: { 1: MANY_WRITERS } },
    7: { 1: 'connection.json', 2: await readFile(stage.rig.local.connectionFile, 'utf8') },
  });
  const lineOf = (): string | undefined =>
    kubelet.output
      .split('\n')
      .findLast((line) => line.includes('"mounted"') && line.includes(target));
  await until('the plugin has logged the mount', lineOf);
  return JSON.parse(lineOf() as string).mountPid;
}

/** Whether one of its threads waits in the kernel for a page's lock. */
async function isNotifying(pid: number): Promise<boolean> {
  const threads = await readdir(`/proc/${pid}/task`);
  const places = await Promise.all(
    threads.map((thread) => readFile(`/proc/${pid}/task/${thread}/wchan`, 'utf8').catch(() => '')),
  );
  return places.some((place) => /folio|page/.test(place));
}

/**
 * Runs `work` while a notification of the mount is blocked. A read has locked a file's pages and
 * waits for the paused OSD, and a change from elsewhere makes the mount drop those pages.
 */
async function whileNotifying(
  target: string,
  pid: number,
  work: (reader: Python, outcome: Promise<unknown>) => Promise<void>,
): Promise<void> {
  const attempt = async (): Promise<boolean> => {
    const { a, path } = await stage.directory();
    await shell(a, `head -c ${MiB} /dev/urandom >file; sync file`);
    const [reader, watcher] = [python(target + path), python(target + path)];
    for (const program of [reader, watcher]) await program.run(`f = os.open('file', os.O_RDONLY)`);
    return stage.whilePaused('osd', async () => {
      const outcome = reader.try('len(os.read(f, 4096))').catch(() => 'killed');
      await until('the read waits', async () =>
        /folio|page/.test(await readFile(`/proc/${reader.pid}/wchan`, 'utf8')),
      );
      await watcher.run('os.fstat(f).st_size');
      await stage.rig.client.truncate(`${path}/file`, MiB + 1);
      if (!(await isNotifying(pid))) return false;
      await work(reader, outcome);
      return true;
    });
  };
  // Nothing is recalled if the mount happens to have no lease on the file at that moment.
  await until('a notification has been blocked', attempt);
}

test('a mount that is killed in a notification frees its pod, with no call from the kubelet', async () => {
  const target = targetOf('stuck');
  const pid = await publish(target);
  await kubelet.stopPlugin('SIGKILL');
  await whileNotifying(target, pid, async (reader) => {
    process.kill(pid, 'SIGKILL');
    let isReaderGone = false;
    void reader.kill().then(() => (isReaderGone = true));
    // Closing its file is one more request that nobody reads.
    await waitsOnMount(reader);
    expect(await isNotifying(pid)).toBe(true);

    await kubelet.startPlugin();
    await until('the pod and the mount have ended', () => isReaderGone && hasEnded(pid));
  });
  // Or a container would now start on the node's own disk.
  expect(await mountsAt(target)).toBe(1);
  await publish(target);
  expect(await shell(target, 'echo back >stuck; cat stuck')).toBe('back\n');
});

test('unpublishing a mount that was killed in a notification ends its process', async () => {
  const target = targetOf('deleted');
  const pid = await publish(target);
  await whileNotifying(target, pid, async () => {
    process.kill(pid, 'SIGKILL');
    // The plugin's own round may be at it already.
    await until('it is unpublished', () => unpublish(target).catch(() => false));
    await until('the mount has ended', () => hasEnded(pid));
  });
});

test('a mount that crashes in a notification logs why, and is aborted too', async () => {
  const crash = `process.on('SIGUSR2', () => { throw new Error('planted'); })`;
  await kubelet.stopPlugin('SIGKILL');
  // The plugin hands its environment on to the mounts.
  vi.stubEnv('NODE_OPTIONS', `--import=data:text/javascript,${encodeURIComponent(crash)}`);
  await kubelet.startPlugin().finally(() => vi.unstubAllEnvs());
  const target = targetOf('crashed');
  const pid = await publish(target);
  await whileNotifying(target, pid, async () => {
    process.kill(pid, 'SIGUSR2');
    await until('the mount has ended', () => hasEnded(pid));
  });
  await publish(target);
  await expect.poll(() => kubelet.output).toContain('Error: planted');
});

test('a mount that only waits for its servers is left alone, and stores what it holds', async () => {
  const [target, otherTarget] = [targetOf('slow'), targetOf('other')];
  const [pid, otherPid] = [await publish(target), await publish(otherTarget)];
  const writer = python(target);
  await writer.run(`f = os.open('slow', os.O_CREAT | os.O_WRONLY); os.fsync(f)`);
  let read: Promise<unknown> | undefined;
  await whileNotifying(target, pid, async (_, outcome) => {
    read = outcome;
    await writer.run(`os.write(f, b'x' * ${MiB})`);
    await stage.rig.paused([pid], async () => {
      process.kill(otherPid, 'SIGKILL');
      await until('the other mount has ended', () => hasEnded(otherPid));
      await unpublish(otherTarget);
      await unpublish(target);
    });
  });
  expect(await read).toBe(4096);
  await writer.run('os.close(f)');
  expect(await readFile(stage.a.path('slow'), 'utf8')).toBe('x'.repeat(MiB));
});

test("a replaced mount takes its subPaths with it, and leaves those of the pod's other volume", async () => {
  const [target, otherTarget] = [targetOf('parts'), targetOf('parts', 'other')];
  const pid = await publish(target);
  await publish(otherTarget);
  await shell(target, 'mkdir part; echo kept >part/file; sync part/file');
  const parts = [
    { source: join(target, 'part'), point: 'data/app/0' },
    { source: join(target, 'part/file'), point: 'data/app/1' },
    { source: join(otherTarget, 'part'), point: 'other/app/2' },
  ].map(({ source, point }) => ({
    source,
    point: join(podDirectory('parts'), 'volume-subpaths', point),
  }));
  /** As the kubelet does at each start of a container: it fails on a bind that it cannot look at. */
  const prepareSubPaths = async (): Promise<void> => {
    for (const { source, point } of parts) {
      if ((await mountsAt(point)) > 0) {
        await shell('/', 'stat -f "$1"', point);
        continue;
      }
      await mkdir(dirname(point), { recursive: true });
      await (source.endsWith('file') ? writeFile(point, '') : mkdir(point));
      await shell('/', 'mount -c --bind "$1" "$2"', source, point);
    }
  };
  await prepareSubPaths();

  process.kill(pid, 'SIGKILL');
  await until('the mount has ended', () => hasEnded(pid));
  await expect(prepareSubPaths()).rejects.toThrow('not connected');
  await publish(target);
  expect(await Promise.all(parts.map(({ point }) => mountsAt(point)))).toEqual([0, 0, 1]);
  expect(parts.map(({ point }) => existsSync(point))).toEqual([false, false, true]);
  await prepareSubPaths();
  expect(
    await shell(
      podDirectory('parts'),
      'cd volume-subpaths; cat data/app/{0/file,1} other/app/2/file',
    ),
  ).toBe('kept\n'.repeat(3));
});
