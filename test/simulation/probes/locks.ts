import { equal, ok, rejects } from 'node:assert/strict';
import { crc32 } from 'node:zlib';
import { hasCode } from '../../../core/errors.ts';
import { allocateChunks, commitChunks } from '../../../core/protocol/mds-operations.ts';
import { putChunk } from '../../../core/protocol/osd-operations.ts';
import { renewSession, SESSION_LEASE_MS } from '../../../core/protocol/session-operations.ts';
import { checkLeftovers } from '../checks/leftovers.ts';
import { grantAt, WHOLE_FILE } from '../cluster/direct.ts';
import type { Probe } from './actors.ts';

const COUNTER = '/counter';
const FIRST_BYTE = { ...WHOLE_FILE, end: 1 };
const SECOND_BYTE = { ...WHOLE_FILE, start: 1, end: 2 };

/**
 * Two clients raise a counter under a lock, which they extend before they write, as a database
 * does. One of them may stand still for longer than its session lasts. No value may be written
 * twice.
 */
export const lockedCounter: Probe = async (actors) => {
  const { random, cluster } = actors;
  const written = new Set<number>();
  let holder: string | undefined;
  let mayStall = random.chance(0.25);
  for (const name of ['locker-0', 'locker-1']) {
    const own = await actors.connect(name);
    const { session } = own.cluster;
    const handle = await own.client.open(COUNTER, { write: true, create: true });
    const file = await grantAt(own, COUNTER);
    const raise = async (): Promise<void> => {
      const value = Number(await handle.read(0, 16)) + 1;
      if (mayStall && random.chance(0.3)) {
        mayStall = false;
        const resume = own.process.pause();
        await cluster.scheduler.sleep(SESSION_LEASE_MS * 1.3);
        resume();
      }
      await cluster.scheduler.sleep(random.between(0, random.pick([1, 500])));
      if (await session.lock(file, SECOND_BYTE)) return;
      await handle.write(0, String(value));
      ok(!written.has(value), `the counter was set to ${value} twice`);
      written.add(value);
    };
    actors.repeat(own, 700, async () => {
      const id = await session.id();
      if (await session.lock(file, FIRST_BYTE)) return;
      const rival = holder;
      holder = id;
      const lives = (other: string): Promise<boolean> =>
        own.cluster.call(renewSession, { session: other });
      ok(
        !(rival && (await lives(rival)) && (await lives(id))),
        'two living sessions hold one lock',
      );
      await raise().catch(async (error) => {
        if (!hasCode(error, 'EIO') || (await lives(id))) throw error;
      });
      if (holder === id) holder = undefined;
      await session.lock(file, { ...WHOLE_FILE, type: 'unlock' });
    });
  }
  return async () => {
    const { client } = await actors.connect('auditor');
    equal(
      Number(await client.readFile(COUNTER)),
      written.size,
      'the counter has lost or gained a step',
    );
  };
};

/**
 * A client falls silent with a lock, an open file without a name, and a chunk that it has stored
 * but not committed.
 */
export const deadClient: Probe = async (actors) => {
  const dead = await actors.connect('doomed');
  const { cluster } = dead;
  const data = Buffer.alloc(100, 1);
  await dead.client.open('/doomed', { write: true, create: true });
  await dead.client.open('/doomed-nameless', { write: true, create: true });
  await dead.client.unlink('/doomed-nameless');
  const file = await grantAt(dead, '/doomed');
  await cluster.session.lock(file, WHOLE_FILE);
  const [chunk] = await cluster.call(allocateChunks, {
    file,
    count: 1,
    session: await cluster.session.id(),
  });
  ok(chunk);
  await cluster.call(putChunk, { chunk, data, crc32: crc32(data) });
  const silence = actors.cluster.scheduler
    .sleep(actors.random.between(0, 6000))
    .then(() => cluster.session.stop());
  return async () => {
    await silence;
    await checkLeftovers(actors.cluster, dead);
    const late = cluster.call(commitChunks, {
      file,
      offset: 0,
      chunks: [{ id: chunk.id, length: data.length }],
    });
    await rejects(late, { code: 'EKEYEXPIRED' });
    const heir = await actors.connect('heir');
    equal(await heir.cluster.session.lock(await grantAt(heir, '/doomed'), WHOLE_FILE), null);
  };
};
