import { setTimeout as delay } from 'node:timers/promises';
import { Load } from '../../test/balance/load.ts';
import { type Bench, FOUR, IN_FLIGHT, type Scenario, secondsSince, throughput } from './rig.ts';

export const scale: Scenario = async ({ withRig, show }) => {
  const rates: number[] = [];
  for (const weights of [[1], FOUR]) {
    await withRig({ weights }, async (rig) => {
      await rig.prepare();
      rates.push(await throughput(() => rig.readAny(rig.directories)));
      show(`stats/s with ${weights.length} MDS`, rates.at(-1) as number);
    });
  }
  show('4 MDS over 1', (rates[1] as number) / (rates[0] as number), { atLeast: 3.4 });
};

/** All busy directories start on the last member. Returns the throughput with the balancer over that without. */
function relieve({ withRig, show }: Bench, weights: number[]): Promise<number> {
  return withRig({ weights, balancer: { mode: 'Paused' } }, async (rig) => {
    await rig.prepare();
    const busy = await rig.directoriesOn(weights.length - 1);
    const without = await throughput(() => rig.readAny(busy));
    show('stats/s with the balancer paused', without);
    await rig.untilIdle();
    await rig.setBalancer({});

    const [load, startedAt] = [new Load(IN_FLIGHT, () => rig.readAny(busy)), performance.now()];
    const samples: { seconds: number; highest: number }[] = [];
    const measured = delay(30_000).then(() => load.rate(10));
    while (secondsSince(startedAt) < 40) {
      await delay(1000);
      const members = await rig.members();
      const highest = Math.max(...members.map(({ relativeLoad }) => relativeLoad ?? Infinity));
      samples.push({ seconds: secondsSince(startedAt), highest });
    }
    const balanced = await measured;
    await load.stop();
    const evenFrom = samples[samples.findLastIndex(({ highest }) => highest > 1.2) + 1]?.seconds ?? Infinity;
    const late = samples.filter(({ seconds }) => seconds >= 30).map(({ highest }) => highest);
    show('seconds until the highest relative load stays within 1.2', evenFrom, { atMost: 30 });
    show('highest relative load from 30 to 40 s', Math.max(...late), { atMost: 1.2 });
    show('slots moved', (await rig.table()).slots.filter(({ balancedAt }) => balancedAt).length);
    show('stats/s from 30 to 40 s', balanced);
    return balanced / without;
  });
}

export const skew: Scenario = async (bench) => bench.show('over paused', await relieve(bench, FOUR), { atLeast: 2.5 });

export const weights: Scenario = async (bench) => bench.show('over paused', await relieve(bench, [3, 2, 1]));
