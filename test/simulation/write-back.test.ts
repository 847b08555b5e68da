import { expect, vi } from 'vitest';
import { Delegations } from '../../client/journal/delegations.ts';
import { DirtyFiles } from '../../client/mount/state/dirty-files.ts';
import { WriteBack } from '../../client/mount/state/write-back.ts';
import { MAX_DIRTY_BYTES } from '../../client/mount/state/write-pacer.ts';
import { sleep } from '../../core/environment.ts';
import { DirPathError } from '../../core/errors.ts';
import { CHUNK_BYTES, MiB } from '../../core/limits.ts';
import { readRows } from '../../node/inspection/source.ts';
import { UPLOAD_ROW } from '../../node/schema/rows.ts';
import type { Shape } from './cluster/cluster.ts';
import { grantAt } from './cluster/direct.ts';
import { scene, until } from './scene.ts';
import type { Stage } from './stage.ts';

const SMALL: Shape = {
  spec: { copies: 1, slots: { mds: 1, osd: 1 } },
  replicas: { index: 1, mds: 1, osd: 1 },
  stages: true,
};
const PATH = '/written';
const BATCH_MIB = 16;
const CHUNKS_PER_BATCH = (BATCH_MIB * MiB) / CHUNK_BYTES;

/** `before` runs ahead of each call, with its name and how many of that name there have been. */
async function buffered(stage: Stage, before: (name: string, count: number) => unknown) {
  const { cluster, client } = stage.session;
  await client.writeFile(PATH, '');
  const file = await grantAt(stage.session, PATH);
  const call = cluster.call.bind(cluster);
  const calls: Record<string, number> = {};
  vi.spyOn(cluster, 'call').mockImplementation(async (operation, args) => {
    calls[operation.name] = (calls[operation.name] ?? 0) + 1;
    await before(operation.name, calls[operation.name]);
    return call(operation, args);
  });
  const dirty = new DirtyFiles();
  const losses = [];
  const options = { enabled: false, isInUse: () => false, onLoss: () => {} };
  const writeBack = new WriteBack(new Delegations(cluster, options), dirty, (error) =>
    losses.push(error),
  );
  /** Fills the MiB of that number with the number. */
  const write = (number: number, appends = false) =>
    writeBack.write(
      { file, offset: number * MiB, appends, data: Buffer.alloc(MiB, number) },
      { synchronous: false },
    );
  async function writeBatches(count: number, appends = false): Promise<void> {
    for (let number = 0; number < count * BATCH_MIB; number++) await write(number, appends);
  }
  async function expectBatches(count: number): Promise<void> {
    const expected = Array.from({ length: count * BATCH_MIB }, (_, at) => Buffer.alloc(MiB, at));
    expect((await client.readFile(PATH)).equals(Buffer.concat(expected))).toBe(true);
    expect(losses).toEqual([]);
    await client.truncate(PATH, 0);
  }
  return { calls, dirty, losses, writeBack, write, writeBatches, expectBatches };
}

scene(
  'a writer that outruns the cluster is slowed, and never stopped for long',
  SMALL,
  async (stage) => {
    const { clock } = stage.session.cluster.environment;
    // A batch then takes over three seconds.
    const msPerMiB = 200;
    const { dirty, losses, write } = await buffered(
      stage,
      (name) => name === 'commitRanges' && sleep(clock, BATCH_MIB * msPerMiB),
    );
    const count = 200;
    for (let number = 0; number < count; number++) {
      const startedAt = clock.monotonicMs();
      await write(number);
      expect(clock.monotonicMs() - startedAt).toBeLessThan(2 * msPerMiB);
      expect(dirty.bytes).toBeLessThan(MAX_DIRTY_BYTES);
    }
    // What is left goes by its timer.
    await until(stage, () => dirty.files.size === 0);
    expect(losses).toEqual([]);
    expect((await stage.session.client.stat(PATH)).allocatedBytes).toBe(count * MiB);
    await stage.session.client.truncate(PATH, 0);
  },
);

for (const appends of [false, true]) {
  scene(
    `one batch of ${appends ? 'appends' : 'writes'} is uploaded ahead, and committed in its turn`,
    SMALL,
    async (stage) => {
      let whileFirstWaited: Record<string, number>;
      const file = await buffered(stage, async (name, count) => {
        if (name !== 'commitRanges' || count > 1) return;
        await stage.cluster.scheduler.sleep(1000);
        whileFirstWaited = { ...file.calls };
      });
      await file.writeBatches(3, appends);
      await file.writeBack.flush();
      expect(whileFirstWaited).toMatchObject({ putChunk: 2 * CHUNKS_PER_BATCH, commitRanges: 1 });
      expect(file.calls).toMatchObject({ putChunk: 3 * CHUNKS_PER_BATCH, commitRanges: 3 });
      await file.expectBatches(3);
    },
  );
}

scene('a failed early upload loses its own batch, and not the one before', SMALL, async (stage) => {
  const file = await buffered(stage, (name, count) => {
    if (name === 'putChunk' && count === 2 * CHUNKS_PER_BATCH) throw new DirPathError('ENOSPC');
  });
  await file.writeBatches(2);
  await file.writeBack.flush();
  expect(file.calls).toMatchObject({ commitRanges: 1, abandonChunks: 1 });
  expect(file.losses.splice(0)).toMatchObject([{ code: 'ENOSPC' }]);
  await file.expectBatches(1);
});

scene('an early upload whose session has ended is made again', SMALL, async (stage) => {
  const { scheduler } = stage.cluster;
  const file = await buffered(stage, async (name, count) => {
    if (name !== 'commitRanges' || count !== 2) return;
    const resume = stage.session.process.pause();
    await scheduler.sleep(15_000);
    resume();
  });
  await file.writeBatches(2);
  await file.writeBack.flush();
  expect(file.calls).toMatchObject({ putChunk: 3 * CHUNKS_PER_BATCH, commitRanges: 3 });
  await file.expectBatches(2);
});

scene('the writes behind a lost batch are not stored after its hole', SMALL, async (stage) => {
  const { cluster, client } = stage.session;
  const { calls, dirty, losses, writeBack, write } = await buffered(stage, async (name, count) => {
    if (name !== 'allocateChunks' || count > 1) return;
    await stage.cluster.scheduler.sleep(1000);
    throw new DirPathError('EDQUOT');
  });
  const writing = async () => {
    for (let number = 0; losses.length === 0; number++) await write(number);
  };
  await expect(writing()).rejects.toMatchObject({ code: 'EDQUOT' });
  await writeBack.flush();
  expect([(await client.stat(PATH)).size, dirty.bytes, dirty.files.size]).toEqual([0, 0, 0]);
  // The next batch had been uploaded.
  expect(calls.putChunk).toBe(CHUNKS_PER_BATCH);
  await until(stage, async () => {
    const uploads = await readRows(cluster, { tier: 'mds', slot: 0 }, ...UPLOAD_ROW.range);
    return uploads.every(([, row]) => UPLOAD_ROW.decode(row).file === null);
  });
});
