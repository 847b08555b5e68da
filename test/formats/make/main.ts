// `node test/formats/make/main.ts COMMIT` has that release write its fixture.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { until } from '../../failure/rig.ts';
import { buildRelease, type Release } from '../../release/build.ts';
import { findGaps } from '../coverage.ts';
import { forgetPorts, packedFixture, serversIn } from '../fixture.ts';
import { type Manifest, PARTS } from '../manifest.ts';
import { readTree, type Tree } from '../tree.ts';
import { ReleasedCluster } from './released-cluster.ts';
import { changeSpecimens, plantSpecimens, VOLUME } from './specimens.ts';
import { Stalls } from './stalls.ts';
import { leaveClientState, leaveTransactions } from './unfinished.ts';

/** Sockets, LMDB's lock files and the processes' own output are no stored format. */
const NOT_PACKED = ['--exclude=lock-*', '--exclude=*-lock', '--exclude=logs'];

type Written = Omit<Manifest, 'present'>;

async function write(cluster: ReleasedCluster, stalls: Stalls): Promise<Written> {
  const createKey = (name: string, ...flags: string[]): Promise<string> =>
    cluster.run('create-key', name, join(cluster.root, 'keys', `${name}.json`), ...flags);
  const createKeys = async (part: string): Promise<void> => {
    const limits = ['--path', `/${part}/a`, '--read-only', '--user', '1000:77'];
    await createKey(`${part}-reader`, ...limits, '--expires-in', '30d');
    await createKey(`${part}-revoked`);
    await cluster.run('revoke-key', `${part}-revoked`);
  };

  await stalls.begin('sweep');
  await cluster.create();
  await mkdir(join(cluster.root, 'keys'));
  await createKey('before-rotation');
  await cluster.rotate();
  const client = await cluster.connect();
  const operator = await cluster.connectAsOperator();
  const means = { client, operator, stalls, connect: () => cluster.connect() };

  await plantSpecimens(client, operator, '/flushed');
  const first = { tree: await readTree(client), atMs: Date.now() };
  await createKeys('flushed');
  await changeSpecimens(client, '/flushed');
  const saved = await readTree(client);
  await cluster.run('checkpoint');
  const second = { tree: saved, atMs: Date.now() };
  await cluster.run('backup', join(cluster.root, 'archive.dpa'));
  const { checkpoints, lastBackup } = JSON.parse(await cluster.run('history', '--json'));
  await takeLeases(cluster);
  const flushed = await leaveClientState(client, 'flushed');
  await leaveTransactions(means, '/flushed');
  await cluster.flushed();

  await stalls.begin('flush');
  // Slots that move leave the records of filling and of dropping a copy.
  await cluster.addMds();
  await plantSpecimens(client, operator, '/logged');
  await createKeys('logged');
  await changeSpecimens(client, '/logged');
  // From here on, only kept chunks let the checkpoint and the past have this file.
  await client.fs.writeFile('/flushed/a/overwritten', 'third');
  await takeLeases(cluster);
  const logged = await leaveClientState(await cluster.connect(), 'logged');
  await leaveTransactions(means, '/logged');
  const keys = JSON.parse(await cluster.run('list-keys', '--json'));
  await cluster.kill();

  return {
    killedAtMs: Date.now(),
    past: [first, second],
    saved,
    volume: VOLUME,
    clients: { flushed, logged },
    keys,
    catalog: { checkpoints, lastBackup },
  };
}

/** A server notes that it has granted leases. These files' entries lie in three of four slots. */
async function takeLeases(cluster: ReleasedCluster): Promise<void> {
  const { caching } = await cluster.connect();
  const paths = Array.from({ length: 16 }, (_, number) => `/flushed/sharded/${number}`);
  for (const path of [...paths, ...paths]) await caching.stat(path);
}

/** What the release itself makes of a copy, which is what every later one must make of it. */
async function recover(release: Release, written: string, copy: string): Promise<Tree> {
  await mkdir(copy);
  execFileSync('tar', ['-cf', `${copy}.tar`, ...NOT_PACKED, '-C', written, 'cluster']);
  execFileSync('tar', ['-xf', `${copy}.tar`, '-C', copy]);
  const cluster = new ReleasedCluster(release, copy);
  const servers = await serversIn(cluster.directory);
  assert.deepEqual(await findGaps(servers), []);
  await forgetPorts(servers);
  try {
    await cluster.run('up', '--detach');
    const client = await cluster.connect();
    const tree = await readTree(client);
    await cluster.run('fsck');
    for (const part of PARTS) {
      await until(`the volume of ${part} is counted`, async () => {
        return (await client.volumeUsage(`/${part}/volume`))?.usedBytes === VOLUME.usedBytes;
      });
    }
    return tree;
  } finally {
    await cluster.stop();
  }
}

async function make(release: Release, scratch: string): Promise<void> {
  const root = join(scratch, 'written');
  const cluster = new ReleasedCluster(release, root);
  const stalls = new Stalls(scratch);
  process.env.NODE_OPTIONS = stalls.nodeOptions(release);
  const written = await write(cluster, stalls).catch(async (error) => {
    await cluster.stop();
    throw error;
  });
  // `down` would remove the record of the operator that was killed.
  cluster.disconnect();
  delete process.env.NODE_OPTIONS;

  const present = await recover(release, root, join(scratch, 'copy'));
  const manifest: Manifest = { ...written, present };
  await writeFile(join(root, 'manifest.json'), JSON.stringify(manifest, null, 2));
  const contents = ['manifest.json', 'archive.dpa', 'keys', 'cluster'];
  const packed = packedFixture(release.commit);
  execFileSync('tar', ['-czf', packed, '--numeric-owner', ...NOT_PACKED, '-C', root, ...contents]);
  console.log(`Wrote ${packed}.`);
}

const commit = process.argv[2];
assert(commit, 'Name the released commit.');
const release = await buildRelease(commit);
const scratch = await mkdtemp(join(tmpdir(), 'dirpath-fixture-'));
try {
  await make(release, scratch);
} finally {
  await rm(scratch, { recursive: true });
}
