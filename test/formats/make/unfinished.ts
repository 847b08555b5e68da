import assert from 'node:assert/strict';
import { crc32 } from 'node:zlib';
import type { ClientState, OpenFile, Part } from '../manifest.ts';
import { type Granted, granted, type ReleasedClient } from '../released-client.ts';
import { content, mkdirInSlot } from './specimens.ts';
import type { Stalls } from './stalls.ts';

/** Leaves one of everything that a session can hold, and of all work that is done later. */
export async function leaveClientState(client: ReleasedClient, part: Part): Promise<ClientState> {
  const { fs } = client;
  const root = `/sessions/${part}`;
  await fs.mkdir(`${root}/delegated`, { recursive: true });
  const session = await client.session();
  const create = async (name: string, data: string | Buffer = ''): Promise<OpenFile> => {
    await fs.writeFile(`${root}/${name}`, data);
    return client.openFile(`${root}/${name}`);
  };

  const locked = await create('locked');
  const lock = { owner: 'holder', family: 'posix', type: 'write', start: 10, end: 20, pid: 4321 };
  await client.call('setLock', { file: granted(locked), session, lock });

  const keptOpen = await create('kept open', 'nameless');
  await client.call('keepOpen', { file: granted(keptOpen), session, open: true });
  await fs.unlink(`${root}/kept open`);

  const trashed = await create('trashed', content('trashed', 17_000));
  await fs.unlink(`${root}/trashed`);

  const fragmented = await create('fragmented');
  const handle = await fs.open(`${root}/fragmented`, { write: true });
  for (let piece = 0; piece < 8; piece++) await handle.write(20_000 + piece, `${piece}`);
  await handle.close();

  const file = await create('uploaded');
  const upload = { file, chunk: await storeChunk(client, file, 'uploaded') };
  const deadChunk = await storeChunk(client, file, 'dead');
  await client.call('abandonChunks', { file: granted(file), chunks: [deadChunk] });

  const name = part.padEnd(12, '0');
  const [parent] = await client.shardsOf(root);
  const { found } = await client.createOnce(name, parent, 'once');
  const remembered = { client: name, id: found.id };

  const [directory] = await client.shardsOf(`${root}/delegated`);
  const request = { directory, session, ids: 3, maxEntries: 100 };
  const [setAside] = await client.call<Granted[]>('delegate', request);
  assert(setAside);
  const delegatedId = setAside.id;
  return {
    session,
    locked,
    keptOpen,
    trashed,
    fragmented,
    upload,
    deadChunk,
    delegatedId,
    remembered,
  };
}

async function storeChunk(client: ReleasedClient, file: OpenFile, text: string): Promise<number> {
  const request = { file: granted(file), session: await client.session(), count: 1 };
  const [chunk] = await client.call<[Granted]>('allocateChunks', request);
  await client.call('putChunk', { chunk, data: Buffer.from(text), crc32: crc32(text) });
  return chunk.id;
}

export interface TransactionMeans {
  client: ReleasedClient;
  operator: ReleasedClient;
  stalls: Stalls;
  connect(): Promise<ReleasedClient>;
}

/**
 * Leaves four transactions open. Under `committed/` and under `undecided/`, an MDS coordinates the
 * rename of `from/file` to `to/file`, and the index the making of `parent/directory`.
 */
export async function leaveTransactions(means: TransactionMeans, root: string): Promise<void> {
  const { client, operator, stalls, connect } = means;
  const committed = `${root}/committed`;
  const undecided = `${root}/undecided`;
  for (const path of [committed, undecided]) {
    await mkdirInSlot(client, operator, `${path}/from`, 0);
    await mkdirInSlot(client, operator, `${path}/to`, 3);
    await client.fs.mkdir(`${path}/parent`);
    await client.fs.writeFile(`${path}/from/file`, path);
    // A listing waits until the transactions that made these directories have been delivered.
    for (const name of ['.', 'from', 'to', 'parent']) await client.fs.listPage(`${path}/${name}`);
  }

  const operations = [
    ({ fs }: ReleasedClient, path: string) => fs.rename(`${path}/from/file`, `${path}/to/file`),
    ({ fs }: ReleasedClient, path: string) => fs.mkdir(`${path}/parent/directory`),
  ];
  for (const operation of operations) {
    await stalls.catchOne('delivery', () => operation(client, committed));
    // This client is closed at once, or it would try again when the coordinator's slot moves.
    const doomed = await connect();
    await stalls.catchOne('decision', () => {
      void assert.rejects(operation(doomed, undecided), { code: 'ESHUTDOWN' });
    });
    doomed.close();
  }
}
