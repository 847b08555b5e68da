import { setTimeout as delay } from 'node:timers/promises';
import { whereIs } from '../../client/admin/where.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { fetchReport } from '../../core/routing/control.ts';
import { anyOf, Load } from '../../test/balance/load.ts';
import { FOUR, IN_FLIGHT, type Rig, type Scenario, secondsSince, throughput } from './rig.ts';

const HOT_FILES = 100;
const WRITES_PER_SECOND = 5;
const MILLION = 1_000_000;
const BATCH = 2500;

async function hasServingReader(rig: Rig): Promise<boolean> {
  const { members, readers = [] } = await rig.table();
  const asked = members.filter(({ id }) => readers.some((entry) => entry.members.includes(id)));
  const reports = await Promise.all(asked.map((member) => fetchReport(rig.cluster.pool, member)));
  return reports.some(({ load }) => load.shards.some(({ asReader }) => asReader));
}

export const readers: Scenario = ({ withRig, show }) =>
  withRig({ weights: FOUR, balancer: { readers: { max: 0 } } }, async (rig) => {
    const files = Array.from({ length: HOT_FILES }, (_, number) => ({
      path: `/hot/f${number}`,
      size: 0,
    }));
    await rig.client.mkdir('/hot');
    for (const { path } of files) await rig.client.writeFile(path, '');
    await rig.prepare();

    const writer = await rig.local.connect();
    const grow = async (): Promise<void> => {
      const file = anyOf(files);
      await writer.truncate(file.path, file.size + 1);
      file.size++;
    };
    let checked = 0;
    let missed = 0;
    const read = async (): Promise<unknown> => {
      if (Math.random() >= 0.9) return rig.readAny(rig.directories);
      const { path, size: acknowledged } = anyOf(files);
      if ((await rig.client.stat(path)).size < acknowledged) missed++;
      return checked++;
    };
    const writes = new Load(1, grow, WRITES_PER_SECOND);
    // Long enough for slot moves to have done what they can.
    const without = await throughput(read, 15);
    show('stats/s with readers off', without);
    await rig.untilIdle();
    await delay(10_000);
    await rig.setBalancer({});

    const load = new Load(IN_FLIGHT, read);
    const startedAt = performance.now();
    while (secondsSince(startedAt) < 60 && !(await hasServingReader(rig))) await delay(100);
    show('seconds until a reader reports that it serves', secondsSince(startedAt), { atMost: 3 });
    await delay(12_000);
    const rate = await load.rate(10);
    await Promise.all([load.stop(), writes.stop()]);
    const endedAt = performance.now();
    show('stats/s with readers', rate);
    show('over readers off', rate / without, { atLeast: 2.5 });
    show(
      `of ${checked} reads, those that missed one of ${writes.done} acknowledged writes`,
      missed,
      { atMost: 0 },
    );
    while (secondsSince(endedAt) < 120 && (await rig.table()).readers) await delay(250);
    show('seconds until the readers are gone', secondsSince(endedAt), { atMost: 60 });
  });

function creator({ client }: Rig): (directory: string) => Promise<unknown> {
  let created = 0;
  return (directory) => client.writeFile(`${directory}/n${created++}`, '', { exclusive: true });
}

export const creates: Scenario = async ({ withRig, show }) => {
  // A cluster each, so that both start with as many files.
  const rateIn = (directoryOf: (rig: Rig) => string): Promise<number> =>
    withRig({ weights: FOUR }, async (rig) => {
      const create = creator(rig);
      await rig.client.mkdir('/shared');
      await rig.prepare(() => create(anyOf(rig.directories).path), 5000);
      return throughput(() => create(directoryOf(rig)), 25, 30);
    });
  const separate = await rateIn((rig) => anyOf(rig.directories).path);
  show('creates/s in separate directories', separate);
  const shared = await rateIn(() => '/shared');
  show('creates/s in one directory', shared);
  show('percent of the rate in separate ones', (100 * shared) / separate, { atLeast: 80 });
};

/** Without quotas, which would only make it take longer. */
export const million: Scenario = ({ withRig, show }) =>
  withRig({ weights: FOUR }, async (rig) => {
    const startedAt = performance.now();
    await rig.client.mkdir('/huge');
    await forEachParallel(Array(MILLION / BATCH).keys(), 2, async (batch) => {
      const files = Array.from({ length: BATCH }, (_, at) => ({
        path: `/huge/n${batch * BATCH + at}`,
        content: '',
      }));
      for (const result of await rig.client.writeFiles(files))
        if (result.status === 'rejected') throw result.reason;
    });
    show('creates/s, without quotas', Math.round(MILLION / secondsSince(startedAt)));
    await delay(5000);
    await rig.local.run('wait');
    show('files in the directory', (await rig.client.stat('/huge')).size, { atLeast: MILLION });
    show('shards', (await whereIs(rig.cluster, { uid: 0, gid: 0 }, '/huge')).locations.length - 1);
    const most = Math.max(...(await rig.members()).map(({ entries }) => entries));
    show('percent of them on the MDS that leads the most', (100 * most) / MILLION, { atMost: 35 });
  });
