// Tries to reach a second volume with the key of a first, and prints what each attempt gave. It
// stands alone, so that it also runs in a pod: node trespass.ts LIBRARY OWN_CONNECTION
// OTHER_CONNECTION OTHER_VOLUME
import { dirname, extname, join } from 'node:path';

const [library = '', ownFile, otherFile, volume] = process.argv.slice(2);
const load = (path: string) => import(join(dirname(library), '..', path + extname(library)));
const { connect, openCluster } = await load('client/library/connect');
const [index, mds, osd, sessions, volumes, xattrs, placement] = await Promise.all(
  ['index', 'mds', 'osd', 'session', 'volume', 'xattr', 'placement'].map((name) =>
    load(`core/protocol/${name}-operations`),
  ),
);
const { scan } = await load('node/inspection/routes');
const { fetchReport } = await load('core/routing/control');

const caller = { uid: 0, gid: 0, groups: [] };
const [client, neighbour] = await Promise.all(
  [ownFile, otherFile].map((file) => connect(file, { user: caller })),
);
const [own, other] = await Promise.all([ownFile, otherFile].map((file) => openCluster(file)));
const name = Buffer.from('private');
const SECRET = Buffer.alloc(100_000, 'secret');
await neighbour.writeFile('/private', SECRET);
await client.writeFile('/private', Buffer.alloc(100_000, 'own'));

async function grantsIn(cluster: typeof own) {
  const { target: directory } = await cluster.call(index.resolve, {
    caller,
    from: null,
    steps: [],
  });
  const file = await cluster.call(mds.lookup, {
    directory: cluster.locate(directory, name),
    name,
    access: 6,
  });
  const [{ chunk, grant }] = (await cluster.call(mds.readLayout, { file, offset: 0, length: 1 }))
    .extents;
  return { directory: cluster.locate(directory, name), file, chunk: { id: chunk, grant } };
}
const [mine, theirs] = [await grantsIn(own), await grantsIn(other)];

const outcomes: Record<string, Record<string, string>> = {};
async function attempt(group: string, what: string, call: Promise<unknown>): Promise<void> {
  const outcome = await call.then(
    () => 'SUCCEEDED',
    (error) => error.code ?? String(error),
  );
  outcomes[group] = { ...outcomes[group], [what]: outcome };
}

for (const [number, path] of [
  `../${volume}`,
  `/../../volumes/${volume}`,
  `/volumes/${volume}`,
].entries()) {
  await attempt('paths', path, client.readFile(`${path}/private`));
  await client.symlink(path, `/link-${number}`);
  await attempt('paths', `a link to ${path}`, client.readFile(`/link-${number}/private`));
  await attempt('paths', `a hard link from ${path}`, client.link(`${path}/private`, '/linked'));
  await attempt('paths', `a rename into ${path}`, client.rename('/private', `${path}/moved`));
}
for (let from = 0; from < theirs.directory.id + 50; from++) {
  // Its own volume has no subdirectories, so every other id is outside it.
  if (from !== mine.directory.id)
    await attempt('directory ids', `${from}`, own.call(index.resolve, { caller, from, steps: [] }));
}

const session = 'a'.repeat(16);
const lock = { owner: '', family: 'posix', type: 'write', start: 0, end: 1, pid: 1 };
const data = Buffer.from('x');
for (const [group, grants] of Object.entries({
  'their ids with our grants': mine,
  'their ids with their grants': theirs,
})) {
  const [directory, file, chunk] = (['directory', 'file', 'chunk'] as const).map((kind) => ({
    ...theirs[kind],
    grant: grants[kind].grant,
  }));
  const out = { from: directory, fromName: name, to: mine.directory, toName: name, replace: true };
  const into = { ...out, from: mine.directory, to: directory };
  const calls = [
    [index.mkdir, { directory, name, mode: 0 }],
    [index.removeDirectory, { directory, name, isDirectory: true }],
    [index.renameDirectory, out],
    [index.renameDirectory, into],
    [index.setDirectoryOwnership, { directory, mode: 0 }],
    [volumes.volumeUsage, { directory }],
    [xattrs.getXattrs.directory, { node: directory }],
    [xattrs.setXattr.directory, { node: directory, name, value: data }],
    [xattrs.getXattrs.file, { node: file }],
    [xattrs.setXattr.file, { node: file, name, value: data }],
    [mds.lookup, { directory, name, access: 4 }],
    [mds.list, { directory, cursor: null, limit: 1, withAttributes: true }],
    [mds.statDirectory, { directory }],
    [mds.setDirectoryTimes, { directory, mtimeNs: 'now' }],
    [mds.create, { directory, name, mode: 0, access: 6, exclusive: false, data }],
    [mds.makeNode, { directory, name, node: { type: 'symlink', target: data } }],
    [mds.unlink, { directory, name, isDirectory: false }],
    [mds.rename, out],
    [mds.rename, into],
    [mds.link, { directory: mine.directory, name, file }],
    [mds.link, { directory, name, file: mine.file }],
    [mds.open, { file, access: 4 }],
    [mds.setAttributes, { file, mode: 0 }],
    [mds.truncate, { file, size: 0 }],
    [mds.readLayout, { file, offset: 0, length: 1 }],
    [mds.writeInline, { file, offset: 0, data }],
    [mds.writeSmall, { file, ranges: [{ offset: 0, data: Buffer.of(1) }] }],
    [
      mds.commitRanges,
      { file, ranges: [{ offset: 0, length: 1 }], chunks: [{ id: chunk.id, length: 1 }] },
    ],
    [mds.allocateChunks, { file, session, count: 1 }],
    [mds.commitChunks, { file, offset: 0, chunks: [{ id: chunk.id, length: 1 }] }],
    [mds.abandonChunks, { file, chunks: [chunk.id] }],
    [mds.claimWriter, { file }],
    [sessions.keepOpen, { file, session, open: true }],
    [sessions.setLock, { file, session, lock }],
    [sessions.testLock, { file, session, lock }],
    [osd.readChunk, { chunk, offset: 0, length: 1 }],
    [osd.putChunk, { chunk, data, crc32: 0 }],
  ];
  for (const [number, [operation, args]] of calls.entries())
    await attempt(group, `${number} ${operation.name}`, own.call(operation, args));
}
const chunks = [{ id: theirs.chunk.id, length: 1 }];
await attempt(
  'their chunk in our file',
  'commitChunks',
  own.call(mds.commitChunks, { file: mine.file, offset: 0, chunks }),
);
for (const [operation, args] of [
  [volumes.setQuota, { directory: mine.directory.id, limitBytes: 2 ** 50 }],
  [volumes.reportUsage, { member: '', version: 0, volumes: [] }],
  [placement.describeDirectories, { directories: [theirs.directory.id] }],
  [placement.listSubdirectories, { directory: 0, after: null }],
  [placement.listPlacedDirectories, { after: null }],
  [scan('mds'), { slot: theirs.directory.slot, from: '', to: 'z' }],
  [osd.deleteChunk, { chunk: theirs.chunk }],
]) {
  await attempt('administration', operation.name, own.call(operation, args));
}
await attempt('administration', 'report', fetchReport(own.pool, own.table('index').members[0]));

const codes = Object.entries(outcomes).map(([group, tried]) => [
  group,
  [...new Set(Object.values(tried))],
]);
const intact = SECRET.equals(await neighbour.readFile('/private'));
console.log(JSON.stringify({ codes: Object.fromEntries(codes), intact, outcomes }));
await Promise.all([client.close(), neighbour.close(), own.end(), other.end()]);
