import { expect, test } from 'vitest';
import { BLOB_ROW } from '../../node/schema/rows.ts';
import type { Shape } from './cluster/cluster.ts';
import { append, create } from './model/file-operations.ts';
import { remove } from './model/name-operations.ts';
import { simulate } from './simulate.ts';
import { Stage } from './stage.ts';

// Sequences that once went wrong, each spelled out: what a seed does changes with every change to
// the servers.

const PAIRS: Shape = {
  spec: { copies: 2, slots: { mds: 1, osd: 1 } },
  replicas: { index: 2, mds: 2, osd: 2 },
};

function incident(title: string, shape: Shape, script: (stage: Stage) => Promise<void>): void {
  test(title, async () => {
    const { failure, trace } = await simulate(1, async (scheduler) => {
      const stage = await Stage.set(scheduler, shape);
      await script(stage);
      await stage.check();
    });
    expect(failure, trace.join('\n')).toBeUndefined();
  });
}

incident('an idle slot can be scrubbed after its backup has restarted', PAIRS, async (stage) => {
  stage.podOf(stage.slot('mds', 0).backups[0]).crash()();
});

/** A file that is too large to be inline, so that each append stores a chunk. */
const bigFile = [create('/a', 1, 'ABCD'), append('/a', 'E')];

incident(
  'a chunk stays deleted when the first attempt to store it arrives last',
  PAIRS,
  async (stage) => {
    const { network, scheduler } = stage.cluster;
    const osd = stage.podOf(stage.slot('osd', 0).primary).name;
    await stage.perform(...bigFile);
    const lift = network.obstruct({
      applies: (from, to) => from === 'client' && to === osd,
      onlyOpenConnections: true,
    });
    scheduler.after(200, () => network.reset((at, from) => at === 'client' && from === osd));
    await stage.perform(append('/a', 'F'), remove('unlink', '/a'));
    await scheduler.sleep(1000);
    lift();
    await scheduler.sleep(1000);
  },
);

incident(
  'the bytes of an unfinished upload do not stay behind when its slot moves away',
  { spec: { copies: 1, slots: { mds: 1, osd: 2 } }, replicas: { index: 1, mds: 1, osd: 1 } },
  async (stage) => {
    const { cluster } = stage;
    const pod = stage.podOf(stage.slot('osd', 0).primary);
    for (const slot of [0, 1])
      await pod.server?.replica.host.store.blobs.write(slot, BLOB_ROW.key(slot), Buffer.of(1));
    expect(pod.volume.segments.get(1)).toHaveLength(2);
    cluster.shape = { ...cluster.shape, replicas: { index: 1, mds: 1, osd: 2 } };
    await cluster.converge();
    expect(stage.slot('osd', 0).primary).not.toBe(stage.slot('osd', 1).primary);
  },
);

incident(
  'a successor that restarts still waits out the lease of a primary that was replaced',
  PAIRS,
  async (stage) => {
    const { scheduler } = stage.cluster;
    const { primary, backups } = stage.slot('mds', 0);
    const successor = stage.podOf(backups[0]);
    const old = stage.podOf(primary).abandon();
    const uninformed = () =>
      successor.server?.report().primaries.length ? undefined : 'there was no failover';
    await scheduler.until(10_000, uninformed);
    successor.crash()();
    await scheduler.sleep(3000);
    old?.kill();
  },
);
