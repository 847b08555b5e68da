import { setTimeout as delay } from 'node:timers/promises';
import { balancerSchema } from '../../operator/api/balancing.ts';
import { sum } from '../../operator/plan/totals.ts';
import { anyOf, Load } from '../../test/balance/load.ts';
import { FOUR, IN_FLIGHT, type Rig, type Scenario, secondsSince, throughput } from './rig.ts';

const DEFAULTS = balancerSchema.parse({});
const NONE = { atMost: 0 };

/** Any step of a move or a hand-over raises a slot's epoch. */
async function slotsChangedBy(rig: Rig, work: () => Promise<unknown>): Promise<number> {
  const before = await rig.table();
  await work();
  return (await rig.table()).slots.filter(
    ({ epoch }, number) => epoch !== before.slots[number]?.epoch,
  ).length;
}

export const steady: Scenario = ({ withRig, show }) =>
  withRig({ weights: FOUR }, async (rig) => {
    await rig.prepare();
    // Well above the floor, so that the floor is not what keeps the balancer still.
    const load = new Load(
      IN_FLIGHT,
      () => rig.readAny(rig.directories),
      1.5 * 4 * DEFAULTS.minRequestsPerSecond,
    );
    const changed = await slotsChangedBy(rig, async () => show('stats/s', await load.rate(600)));
    await load.stop();
    show('slots moved in ten minutes of uniform load', changed, NONE);
  });

/** So many clients that requests queue for seconds, though no server has more than its share. */
export const saturated: Scenario = ({ withRig, show }) =>
  withRig({ weights: FOUR }, async (rig) => {
    await rig.prepare();
    const clients = await Promise.all(Array.from({ length: 8 }, () => rig.anotherClient()));
    const loads = clients.map(
      (client) => new Load(IN_FLIGHT, () => client.stat(anyOf(rig.directories).file)),
    );
    const measure = async () =>
      show('stats/s', sum(await Promise.all(loads.map((load) => load.rate(180)))));
    const changed = await slotsChangedBy(rig, measure);
    await Promise.all(loads.map((load) => load.stop()));
    show('slots moved in three minutes of uniform overload', changed, NONE);
  });

export const calm: Scenario = ({ withRig, show }) =>
  withRig({ weights: FOUR }, async (rig) => {
    await rig.prepare();
    const { version } = await rig.table();
    await delay(60_000);
    show('tables written in an idle minute', (await rig.table()).version - version, NONE);
    const busy = await rig.directoriesOn(0);
    const changed = await slotsChangedBy(rig, async () => {
      show('stats/s of a 5 s burst on one MDS', await throughput(() => rig.readAny(busy), 0, 5));
      await delay(30_000);
    });
    show('slots moved by the burst', changed, NONE);
  });

export const alternating: Scenario = ({ withRig, show }) =>
  withRig({ weights: FOUR }, async (rig) => {
    await rig.prepare();
    const moves = new Map<number, number>();
    let before = await rig.table();
    // The hot spot is whatever one of two members leads at the time, so it includes slots that were
    // just moved there.
    for (let turn = 0; turn < 6; turn++) {
      const busy = await rig.directoriesOn(turn % 2);
      const load = new Load(IN_FLIGHT, () => rig.readAny(busy));
      const startedAt = performance.now();
      while (secondsSince(startedAt) < 20) {
        await delay(100);
        const table = await rig.table();
        for (const [number, { primary }] of table.slots.entries())
          if (primary !== before.slots[number]?.primary)
            moves.set(number, (moves.get(number) ?? 0) + 1);
        before = table;
      }
      await load.stop();
    }
    show('slots moved in 6 turns of 20 s', moves.size, { atLeast: 1 });
    const again = [...moves.values()].filter((count) => count > 1).length;
    show(`slots moved twice within the cooldown of ${DEFAULTS.cooldownSeconds} s`, again, NONE);
  });
