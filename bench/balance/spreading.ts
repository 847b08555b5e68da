import { setTimeout as delay } from 'node:timers/promises';
import { Load } from '../../test/balance/load.ts';
import { highestFrom, watchEvenness } from './evenness.ts';
import { type Bench, FOUR, IN_FLIGHT, type Scenario, throughput } from './rig.ts';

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

/**
 * All busy directories start on the last member. Returns the throughput with the balancer over that
 * without.
 */
function relieve({ withRig, show }: Bench, weights: number[]): Promise<number> {
  return withRig({ weights, balancer: { mode: 'Paused' } }, async (rig) => {
    await rig.prepare();
    const busy = await rig.directoriesOn(weights.length - 1);
    const without = await throughput(() => rig.readAny(busy));
    show('stats/s with the balancer paused', without);
    await rig.untilIdle();
    await rig.setBalancer({});

    const load = new Load(IN_FLIGHT, () => rig.readAny(busy));
    const [series, balanced] = await Promise.all([
      watchEvenness(rig, 40),
      delay(30_000).then(() => load.rate(10)),
    ]);
    await load.stop();
    const evenFrom =
      series[series.findLastIndex(({ mean }) => mean > 1.2) + 1]?.seconds ?? Infinity;
    show('seconds until the highest relative load stays within 1.2', evenFrom, { atMost: 30 });
    show('highest relative load from 30 to 40 s', highestFrom(series, 30, 'mean'), { atMost: 1.2 });
    show('highest single reading from 30 to 40 s', highestFrom(series, 30, 'momentary'));
    show('slots moved', (await rig.table()).slots.filter(({ balancedAt }) => balancedAt).length);
    show('stats/s from 30 to 40 s', balanced);
    return balanced / without;
  });
}

export const skew: Scenario = async (bench) =>
  bench.show('over paused', await relieve(bench, FOUR), { atLeast: 2.5 });

export const weights: Scenario = async (bench) =>
  bench.show('over paused', await relieve(bench, [3, 2, 1]));

/** What the readings show of a load that is even from the start, and that nothing moves. */
export const noise: Scenario = ({ withRig, show }) =>
  withRig({ weights: [3, 2, 1], balancer: { mode: 'Paused' } }, async (rig) => {
    await rig.prepare();
    const shares = await Promise.all(
      [3, 2, 1].map(async (weight, at) => (await rig.directoriesOn(at)).slice(0, 120 * weight)),
    );
    const even = shares.flat();
    const load = new Load(IN_FLIGHT, () => rig.readAny(even));
    const series = await watchEvenness(rig, 70);
    await load.stop();
    show('highest relative load from 10 to 70 s', highestFrom(series, 10, 'mean'), { atMost: 1.2 });
    show('highest single reading from 10 to 70 s', highestFrom(series, 10, 'momentary'));
  });
