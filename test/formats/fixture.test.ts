import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { connect, type DirPathClient } from '../../client/index.ts';
import { buildRelease, RELEASES, type Release } from '../release/build.ts';
import { LocalCluster } from '../support/local-cluster.ts';
import { type Fixture, unpackFixture } from './fixture.ts';
import { type OpenFile, PARTS, type Part } from './manifest.ts';
import { granted, ReleasedClient, ROOT_USER } from './released-client.ts';
import { asArchived, readTree, type Tree } from './tree.ts';

const READ = 4;

// The tests of one fixture share its cluster, and each starts from what the one before it left.
describe.each(RELEASES)('what %s has stored', (commit) => {
  let release: Release;
  let fixture: Fixture;
  let cluster: LocalCluster;
  /** Today's library. */
  let fs: DirPathClient;
  /** For the calls that the library does not offer. */
  let released: ReleasedClient;

  beforeAll(async () => {
    release = await buildRelease(commit);
    // Loading it later would use up time in which the stored sessions must be renewed.
    await import(pathToFileURL(release.library).href);
    cluster = await LocalCluster.create();
    fixture = await unpackFixture(commit, cluster.scratch);
    // The history window, uploads and keys all end, so the cluster resumes at the date of its death.
    const shiftMs = fixture.manifest.killedAtMs - Date.now();
    const clock = new URL(`shift-clock.ts?ms=${shiftMs}`, import.meta.url);
    vi.stubEnv('NODE_OPTIONS', `--import ${clock}`);
    await cluster.run('up', '--detach');
    released = await ReleasedClient.open(release, cluster.connectionFile);
    fs = await cluster.connect({ user: ROOT_USER });
  });

  afterAll(async () => {
    released?.close();
    await cluster?.remove();
    vi.unstubAllEnvs();
  });

  const treeAt = (root: string): Promise<Tree> =>
    readTree({ fs, xattrsOf: released.xattrsOf }, root);

  const runJson = async (...args: string[]) => JSON.parse(await cluster.run(...args, '--json'));

  async function expectClean(): Promise<void> {
    const { stdout, stderr } = await cluster.attempt('fsck', '--json');
    expect(JSON.parse(stdout), stderr).toMatchObject({
      clean: true,
      healedChunks: 0,
      problems: [],
    });
  }

  async function expectVolume(path: string): Promise<void> {
    const { volume } = fixture.manifest;
    await expect.poll(() => released.volumeUsage(path)).toEqual(volume);
  }

  /** Its content, or the code of the error. */
  async function readOpenFile(file: OpenFile): Promise<string | undefined> {
    const args = { file: granted(file), access: READ, withData: true };
    return released.call<{ data?: Buffer }>('open', args).then(
      ({ data }) => data?.toString(),
      ({ code }) => code,
    );
  }

  async function lockInTheWay(part: Part): Promise<unknown> {
    const file = granted(fixture.manifest.clients[part].locked);
    const lock = { owner: 'rival', family: 'posix', type: 'read', start: 0, end: 100, pid: 1 };
    const args = { file, session: await released.session(), lock };
    return (await released.call<{ conflict: unknown }>('testLock', args)).conflict;
  }

  async function copiesOfChunk(id: number): Promise<number> {
    const osds = fixture.servers.filter(({ role }) => role === 'osd');
    const folders = osds.map(({ directory }) => join(directory, 'chunks'));
    const files = await Promise.all(folders.map((folder) => readdir(folder, { recursive: true })));
    return files.flat().filter((file) => Number.parseInt(file.split('/')[1] ?? '', 16) === id)
      .length;
  }

  // This comes first, since a session that nobody renews ends after ten seconds.
  test('lets each client go on with its lock, open file, upload and delegation', async () => {
    const resume = async (part: Part): Promise<void> => {
      const { session, keptOpen, upload, delegatedId } = fixture.manifest.clients[part];
      const root = `/sessions/${part}`;
      expect(await released.call('renewSession', { session })).toBe(true);
      expect(await lockInTheWay(part)).toEqual({ type: 'write', start: 10, end: 20, pid: 0 });
      expect(await readOpenFile(keptOpen)).toBe('nameless');

      const chunks = [{ id: upload.chunk, length: 'uploaded'.length }];
      await released.call('commitChunks', { file: granted(upload.file), offset: 0, chunks });
      expect(String(await fs.readFile(`${root}/uploaded`))).toBe('uploaded');
      expect(await copiesOfChunk(upload.chunk)).toBe(2);

      const [directory] = await released.shardsOf(`${root}/delegated`);
      const creation = {
        kind: 'create',
        name: Buffer.from('late'),
        id: delegatedId,
        ...ROOT_USER,
        mode: 0o644,
        atimeNs: 1n,
        mtimeNs: 1n,
        ctimeNs: 1n,
        version: 0,
        data: Buffer.from('sent late'),
      };
      const batch = { directory, session, changes: [creation], changedNs: 1n, ids: null };
      await released.call('applyDelegated', batch);
      expect(String(await fs.readFile(`${root}/delegated/late`))).toBe('sent late');
    };
    await Promise.all(PARTS.map(resume));
  });

  test.for(PARTS)('answers a retry with the result that was %s', async (part) => {
    const { client, id } = fixture.manifest.clients[part].remembered;
    const [directory] = await released.shardsOf(`/sessions/${part}`);
    expect(await released.createOnce(client, directory, 'once')).toMatchObject({ found: { id } });
  });

  test.for(PARTS)('frees what a %s session held when it ends', async (part) => {
    await released.call('closeSession', { session: fixture.manifest.clients[part].session });
    await expect.poll(() => lockInTheWay(part)).toBeNull();
  });

  test.for(PARTS)(
    'completes the %s transactions that had a decision, and no other',
    async (part) => {
      const namesIn = async (path: string): Promise<string[]> =>
        (await fs.listPage(`/${part}/${path}`)).entries.map(({ name }) => String(name));
      const outcomeOf = async (path: string): Promise<object> => ({
        from: await namesIn(`${path}/from`),
        to: await namesIn(`${path}/to`),
        parent: await namesIn(`${path}/parent`),
      });
      expect(await outcomeOf('committed')).toEqual({
        from: [],
        to: ['file'],
        parent: ['directory'],
      });
      expect(await outcomeOf('undecided')).toEqual({ from: ['file'], to: [], parent: [] });
    },
  );

  test('has every name, with its attributes and content', async () => {
    expect(await treeAt('')).toEqual(fixture.manifest.present);
  });

  test('can be read as it was', async () => {
    for (const { atMs, tree } of fixture.manifest.past) {
      const past = await ReleasedClient.open(release, cluster.connectionFile, atMs);
      expect(await readTree(past).finally(() => past.close())).toEqual(tree);
    }
    const time = new Date(fixture.manifest.past[0]?.atMs as number).toISOString();
    expect(await cluster.run('cat', '--at', time, '/flushed/a/renamed')).toBe('renamed');
  });

  test.for(PARTS)('counts and limits the %s volume', async (part) => {
    await expectVolume(`/${part}/volume`);
    const tooMuch = Buffer.alloc(fixture.manifest.volume.limitBytes);
    const writing = fs.writeFile(`/${part}/volume/below/more`, tooMuch);
    await expect(writing).rejects.toMatchObject({ code: 'EDQUOT' });
  });

  test('accepts its keys within their limits, and refuses the revoked ones', async () => {
    const { servers } = JSON.parse(await readFile(cluster.connectionFile, 'utf8'));
    const withKey = async <T>(
      name: string,
      work: (fs: DirPathClient) => Promise<T>,
    ): Promise<T> => {
      const stored = await readFile(join(fixture.root, 'keys', `${name}.json`), 'utf8');
      const client = await connect({ ...JSON.parse(stored), servers });
      return work(client).finally(() => client.close());
    };
    expect(await runJson('list-keys')).toEqual(fixture.manifest.keys);
    expect(await withKey('before-rotation', (fs) => fs.stat('/'))).toMatchObject({ id: 0 });
    for (const part of PARTS) {
      const root = await withKey(`${part}-reader`, (fs) => fs.stat('/'));
      expect(root.id).toBe(fixture.manifest.present[`/${part}/a`]?.id);
      const writing = withKey(`${part}-reader`, (fs) => fs.mkdir('/new'));
      await expect(writing).rejects.toMatchObject({ code: 'EROFS' });
      await expect(withKey(`${part}-revoked`, (fs) => fs.stat('/'))).rejects.toMatchObject({
        code: 'EKEYREJECTED',
        message: expect.stringContaining('revoked'),
      });
    }
  });

  test('has an archive that restores, under ids that were never used', async () => {
    await cluster.run('restore', fixture.archive, '/restored');
    const restored = await treeAt('/restored');
    expect(asArchived(restored)).toEqual(asArchived(fixture.manifest.saved));
    await expectVolume('/restored/flushed/volume');

    const idsIn = (tree: Tree): string[] =>
      Object.values(tree).map(({ type, id }) => `${type === 'directory' ? type : 'file'} ${id}`);
    const used = idsIn(fixture.manifest.present);
    expect(idsIn(restored).filter((id) => used.includes(id))).toEqual([]);
  });

  test.for(PARTS)('does the work that was put off and %s', async (part) => {
    const { trashed, deadChunk, fragmented } = fixture.manifest.clients[part];
    const everything = { file: granted(fragmented), offset: 0, length: 2 ** 20 };
    const layout = () => released.call<{ extents: object[] }>('readLayout', everything);
    await expect.poll(() => readOpenFile(trashed)).toBe('ESTALE');
    await expect.poll(() => copiesOfChunk(deadChunk)).toBe(0);
    await expect.poll(async () => (await layout()).extents).toHaveLength(1);
    const content = await fs.readFile(`/sessions/${part}/fragmented`);
    expect(content.toString('latin1', 19_999)).toBe('\x0001234567');
  });

  test('passes fsck', expectClean);

  test('has a checkpoint that rebuilds, also once the history has expired', async () => {
    const { catalog, saved } = fixture.manifest;
    expect(await runJson('history')).toMatchObject(catalog);
    await cluster.run('expire', 'now');
    await expect.poll(async () => (await runJson('history')).metadataBytes).toBeLessThan(2000);

    await cluster.run('rebuild', '--overwrite');
    expect(await treeAt('')).toEqual(saved);
    await expectVolume('/flushed/volume');
    await expectClean();
  });
});
