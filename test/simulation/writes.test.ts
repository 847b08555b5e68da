import { expect, vi } from 'vitest';
import type { Run } from '../../client/files/commits.ts';
import { writeRuns } from '../../client/files/writing.ts';
import { FEATURE_LEVELS } from '../../core/cluster/feature-level.ts';
import { CHUNK_BYTES, INLINE_BYTES, KiB, MAX_FILE_BYTES, MiB } from '../../core/limits.ts';
import * as mds from '../../core/protocol/mds-operations.ts';
import type { Granted } from '../../core/protocol/values.ts';
import { fsck } from '../../node/fsck/fsck.ts';
import { repairRows } from '../../node/inspection/repair.ts';
import { readRows } from '../../node/inspection/source.ts';
import { MAX_STAGED_BYTES } from '../../node/namespace/staging.ts';
import { EXTENT_ROW, LIVE_ROW, STAGED_ROW, STAGING_ROW } from '../../node/schema/rows.ts';
import type { Shape } from './cluster/cluster.ts';
import { grantAt, readAsReleased } from './cluster/direct.ts';
import { scene, until } from './scene.ts';
import type { Stage } from './stage.ts';

const SMALL: Shape = {
  spec: { copies: 1, slots: { mds: 1, osd: 1 } },
  replicas: { index: 1, mds: 1, osd: 1 },
  stages: true,
};
const withSpec = (spec: object): Shape => ({ ...SMALL, spec: { ...SMALL.spec, ...spec } });
const PAGE = 4 * KiB;
const WRITES = /^(write|allocate|commit|put)/;

/** A file, and beside it the bytes that it should have. */
class Specimen {
  expected = Buffer.alloc(0);
  readonly stage: Stage;
  readonly path: string;
  readonly file: Granted;

  static async make(stage: Stage, path = '/specimen'): Promise<Specimen> {
    await stage.session.client.writeFile(path, '');
    return new Specimen(stage, path, await grantAt(stage.session, path));
  }

  private constructor(stage: Stage, path: string, file: Granted) {
    this.stage = stage;
    this.path = path;
    this.file = file;
  }

  /** Gives how often it made each call that writes. A null offset appends. */
  async write(...ranges: [offset: number | null, length: number][]) {
    const { cluster } = this.stage.session;
    const runs = ranges.map(([offset, length]): Run => {
      const data = this.stage.cluster.scheduler.random.bytes(Math.min(length, 251));
      return { offset, buffers: [Buffer.alloc(length, data)] };
    });
    const size = this.expected.length;
    const [lastOffset, lastLength] = ranges.at(-1);
    this.expected = Buffer.concat(
      [this.expected],
      Math.max(size, (lastOffset ?? size) + lastLength),
    );
    for (const { offset, buffers } of runs) buffers[0].copy(this.expected, offset ?? size);
    const spy = vi.spyOn(cluster, 'call');
    await writeRuns(cluster, this.file, runs);
    const calls: Record<string, number> = {};
    for (const [{ name }] of spy.mock.calls)
      if (WRITES.test(name)) calls[name] = (calls[name] ?? 0) + 1;
    spy.mockRestore();
    return calls;
  }

  /** By today's client and by the release's. */
  async check(): Promise<void> {
    const { session } = this.stage;
    expect((await session.client.readFile(this.path)).equals(this.expected)).toBe(true);
    for (let at = 0; at < this.expected.length; ) {
      const bytes = await readAsReleased(session, this.file, at);
      expect(bytes.length).toBeGreaterThan(0);
      expect(bytes.equals(this.expected.subarray(at, at + bytes.length))).toBe(true);
      at += bytes.length;
    }
  }

  layout(offset = 0): Promise<mds.Layout> {
    const args = { file: this.file, offset, length: MAX_FILE_BYTES - offset };
    return this.stage.session.cluster.call(mds.readLayout, args);
  }
}

const pages = (count: number, stride: number, first = 0): [number, number][] =>
  Array.from({ length: count }, (_, at) => [first + at * stride, PAGE]);

async function rowsOf({ session }: Stage, { range }: { range: [string, string] }) {
  return readRows(session.cluster, { tier: 'mds', slot: 0 }, ...range);
}

const drained = (stage: Stage): Promise<void> =>
  until(stage, async () => (await rowsOf(stage, STAGED_ROW)).length === 0);

scene(
  'many ranges are one upload and one commit, and soon need no allocation',
  SMALL,
  async (stage) => {
    const specimen = await Specimen.make(stage);
    const first = { allocateChunks: 1, putChunk: 1, commitRanges: 1 };
    expect(await specimen.write(...pages(1000, 3 * PAGE))).toEqual(first);
    expect(await specimen.write(...pages(1000, 3 * PAGE, PAGE / 2))).toEqual(first);
    expect(await specimen.write(...pages(1000, 2 * PAGE))).toEqual({
      putChunk: 1,
      commitRanges: 1,
    });
    await specimen.check();
  },
);

scene('spare chunks of a session that has ended are not used', SMALL, async (stage) => {
  const specimen = await Specimen.make(stage);
  for (let count = 0; count < 2; count++) await specimen.write([null, 100 * KiB]);
  const resume = stage.session.process.pause();
  await stage.cluster.scheduler.sleep(15_000);
  resume();
  expect(await specimen.write([null, 100 * KiB])).toMatchObject({ commitRanges: 2 });
  await specimen.check();
});

scene(
  'a small write is one call, and its bytes reach the OSDs as one extent',
  SMALL,
  async (stage) => {
    const specimen = await Specimen.make(stage);
    for (let count = 0; count < 100; count++)
      expect(await specimen.write([null, 1000])).toEqual({ writeSmall: 1 });
    expect(await specimen.write([10, 5], [20_000, 2 * PAGE], [50_000, 1])).toEqual({
      writeSmall: 1,
    });
    expect((await specimen.layout()).extents).toEqual([]);
    await specimen.check();
    expect(await fsck(stage.session.cluster)).toMatchObject({ clean: true });
    await drained(stage);
    expect((await specimen.layout()).extents).toMatchObject([{ start: 16_000, length: 84_000 }]);
    expect(await rowsOf(stage, STAGING_ROW)).toEqual([]);
    await specimen.check();
  },
);

scene(
  'a caller that knows nothing of staging still sees where the holes are',
  SMALL,
  async (stage) => {
    const specimen = await Specimen.make(stage);
    await specimen.write([0, 100 * KiB]);
    await specimen.write([100 * KiB, 7], [MiB, 9]);
    expect(await specimen.layout()).toMatchObject({ inline: Buffer.alloc(0), end: 100 * KiB });
    const layout = await specimen.layout(100 * KiB);
    expect([layout.inline.length, layout.end]).toEqual([7, MiB]);
    expect(await specimen.layout(200 * KiB)).toMatchObject({ inline: Buffer.alloc(0), end: MiB });
    await specimen.write([0, 3 * CHUNK_BYTES]);
    await specimen.write([null, 5]);
    expect(await specimen.layout()).toMatchObject({
      inline: Buffer.alloc(0),
      end: 3 * CHUNK_BYTES,
    });
    await specimen.check();
  },
);

scene('the pieces of a backup do not cover each other, staged or not', SMALL, async (stage) => {
  const specimen = await Specimen.make(stage);
  await specimen.write([0, 2 * MiB]);
  await specimen.write([100 * KiB, PAGE], [100 * KiB + PAGE, PAGE], [MiB, PAGE]);
  let bytes = 0;
  for (let offset = 0; offset < specimen.expected.length; ) {
    const { inline, extents, end } = await specimen.layout(offset);
    bytes += extents.reduce((sum, { length }) => sum + length, inline.length);
    offset = end;
  }
  expect(await rowsOf(stage, STAGED_ROW)).toHaveLength(3);
  expect(bytes).toBe(2 * MiB);
});

scene('a staged chunk that fsck adopts is drained like any other', SMALL, async (stage) => {
  const { cluster, client } = stage.session;
  const specimen = await Specimen.make(stage);
  await specimen.write([MiB, PAGE]);
  const [[key]] = await rowsOf(stage, EXTENT_ROW);
  await cluster.call(repairRows('mds'), { slot: 0, expected: [], effects: [[key, null]] });
  await fsck(cluster, { repair: true });
  await drained(stage);
  const [{ name }] = (await client.listPage('/lost+found')).entries;
  expect(await client.readFile(`/lost+found/${name}`)).toEqual(specimen.expected.subarray(MiB));
});

scene(
  'a slot that cannot drain stages up to its limit, and drains when it can',
  SMALL,
  async (stage) => {
    const { network, pods } = stage.cluster;
    const specimen = await Specimen.make(stage);
    const lift = network.obstruct({
      applies: (from, to) =>
        pods.get(from)?.place.role === 'mds' && pods.get(to)?.place.role === 'osd',
    });
    let calls: Record<string, number> = {};
    while (!calls.putChunk && specimen.expected.length < 2 * MAX_STAGED_BYTES)
      calls = await specimen.write([null, 60 * KiB]);
    expect(specimen.expected.length - 60 * KiB).toBeLessThanOrEqual(MAX_STAGED_BYTES);
    expect(specimen.expected.length).toBeGreaterThan(0.9 * MAX_STAGED_BYTES);
    await specimen.check();
    lift();
    await drained(stage);
    expect(await specimen.write([null, 60 * KiB])).toEqual({ writeSmall: 1 });
    await specimen.check();
  },
);

scene(
  'nothing is staged with a history window',
  withSpec({ history: { windowSeconds: 1 } }),
  async (stage) => {
    const specimen = await Specimen.make(stage);
    expect(await specimen.write([null, INLINE_BYTES])).toEqual({ writeSmall: 1 });
    expect(await specimen.write([null, 1])).toMatchObject({ putChunk: 1 });
    expect(await specimen.write([MiB, 1])).not.toHaveProperty('writeSmall');
    await specimen.check();
  },
);

scene(
  'below its level, each range goes by itself',
  withSpec({ maxFeatureLevel: FEATURE_LEVELS.journal }),
  async (stage) => {
    const specimen = await Specimen.make(stage);
    const chunked = { allocateChunks: 2, putChunk: 2, commitChunks: 2 };
    expect(await specimen.write(...pages(3, 8 * PAGE))).toEqual({ writeInline: 1, ...chunked });
    await specimen.check();
  },
);

scene('a last extent in a far window does not keep its whole chunk', SMALL, async (stage) => {
  const specimen = await Specimen.make(stage);
  await specimen.write([MiB, MiB], [3 * CHUNK_BYTES, PAGE]);
  await specimen.write([MiB, MiB]);
  const storedBytes = async (): Promise<number> =>
    (await rowsOf(stage, LIVE_ROW)).reduce((sum, [, row]) => sum + LIVE_ROW.decode(row).size, 0);
  await until(stage, async () => (await storedBytes()) === MiB + PAGE);
  await specimen.check();
});

scene(
  'a window that one write has cut into many pieces becomes one again',
  SMALL,
  async (stage) => {
    const specimen = await Specimen.make(stage);
    await specimen.write([0, MiB]);
    await specimen.write(...pages(40, 4 * PAGE));
    await until(stage, async () => (await specimen.layout()).extents.length === 1);
    await specimen.check();
  },
);

scene('ranges of any size and place replace just what they cover', SMALL, async (stage) => {
  const { scheduler } = stage.cluster;
  const { random } = scheduler;
  const specimen = await Specimen.make(stage);
  for (let round = 0; round < 60; round++) {
    const scale = random.pick([10, 3000, 40_000, 300_000]);
    let end = random.pick([0, random.integer(0, specimen.expected.length)]) % (2 * CHUNK_BYTES);
    const ranges = Array.from({ length: random.integer(1, 20) }, (): [number, number] => {
      const start = end + random.integer(0, scale);
      end = start + random.integer(1, scale);
      return [start, end - start];
    });
    await specimen.write(...ranges);
    await scheduler.sleep(random.pick([0, 0, 300]));
    if (round % 6 === 5) await specimen.check();
  }
});

scene('ranges that overlap, or do not match their chunks, change nothing', SMALL, async (stage) => {
  const { cluster } = stage.session;
  const specimen = await Specimen.make(stage);
  const { file } = specimen;
  await specimen.write([0, 100 * KiB]);
  const session = await cluster.session.id();
  const [{ id }] = await cluster.call(mds.allocateChunks, { file, session, count: 1 });
  const commit = (...ranges: [number, number][]) =>
    cluster.call(mds.commitRanges, {
      file,
      chunks: [{ id, length: 10 }],
      ranges: ranges.map(([offset, length]) => ({ offset, length })),
    });
  const small = (...ranges: [number, number][]) =>
    cluster.call(mds.writeSmall, {
      file,
      ranges: ranges.map(([offset, length]) => ({ offset, data: Buffer.alloc(length) })),
    });
  const refusal = { code: 'EINVAL' };
  await expect(commit([0, 5], [4, 5])).rejects.toMatchObject(refusal);
  await expect(commit([50, 5], [0, 5])).rejects.toMatchObject(refusal);
  await expect(commit([0, 11])).rejects.toMatchObject(refusal);
  await expect(commit([0, 9])).rejects.toMatchObject(refusal);
  await expect(small([20_000, 5], [20_004, 5])).rejects.toMatchObject(refusal);
  await expect(small([20_000, 0])).rejects.toMatchObject(refusal);
  await expect(small([0, 40 * KiB], [MiB, 40 * KiB])).rejects.toMatchObject(refusal);
  await expect(small([MAX_FILE_BYTES, 1])).rejects.toMatchObject({ code: 'EFBIG' });
  await specimen.check();
});
