import { expect, test } from 'vitest';
import { planScale, type Scale } from '../../operator/plan/load/autoscale.ts';
import { ModelTier } from '../support/model-tier.ts';

const spec = { maxReplicas: 6, requestsPerSecond: 1000, upAfterSeconds: 30, downAfterSeconds: 300 };

class Scaler {
  readonly tier: ModelTier;
  scale: Scale | undefined;
  minReplicas = 2;

  constructor(members: number, copies = 2) {
    const servers = Array.from({ length: members }, (_, ordinal) => ({ name: `p-mds-${ordinal}` }));
    this.tier = new ModelTier({ slots: 4, copies }, servers);
  }

  /** The size after so many seconds of a load. */
  after(seconds: number, load: number): number | undefined {
    const { sightings } = this.tier.observe();
    for (const { report } of sightings.values())
      report.load.requestsPerSecond = load / sightings.size;
    for (let second = 0; second < seconds; second++) {
      this.tier.wallMs += 1000;
      const pool = {
        pool: 'p',
        minReplicas: this.minReplicas,
        spec,
        table: this.tier.table,
        sightings,
      };
      const { scale, due } = planScale(this.scale, pool, this.tier.wallMs);
      this.scale = due ? { replicas: due.replicas } : scale;
    }
    return this.scale?.replicas;
  }
}

test('a pool grows by what the whole window asked for, up to its maximum, and shrinks after a longer one', () => {
  const scaler = new Scaler(2);
  expect([scaler.after(25, 50_000), scaler.after(1, 100), scaler.after(25, 50_000)]).toEqual([
    2, 2, 2,
  ]);
  expect([scaler.after(6, 3500), scaler.after(31, 50_000)]).toEqual([4, 6]);
  expect([scaler.after(290, 0), scaler.after(11, 2000), scaler.after(301, 0)]).toEqual([6, 3, 2]);
});

test('a load near a boundary changes nothing', () => {
  const scaler = new Scaler(4);
  expect([scaler.after(400, 2900), scaler.after(400, 3900)]).toEqual([4, 4]);
});

test('a new operator carries on from the table, and `replicas` is a minimum that holds at once', () => {
  const scaler = new Scaler(5);
  expect(scaler.after(1, 0)).toBe(5);
  scaler.minReplicas = 8;
  expect(scaler.after(1, 0)).toBe(8);
  scaler.minReplicas = 2;
  expect(scaler.after(1, 0)).toBe(6);
});

test('a pool shrinks neither below the number of copies nor while a member is silent', () => {
  expect(new Scaler(5, 3).after(400, 0)).toBe(3);
  const scaler = new Scaler(5);
  scaler.tier.server(1).state = 'quiet';
  expect(scaler.after(400, 0)).toBe(5);
});

test('a pool grows though a swamped member is late with some of its reports', () => {
  const scaler = new Scaler(2);
  for (let turn = 0; turn < 4; turn++) {
    scaler.tier.server(1).state = 'up';
    scaler.after(9, 3500);
    scaler.tier.server(1).state = 'quiet';
    scaler.after(1, 3500);
  }
  expect(scaler.scale?.replicas).toBe(4);
});

test('a pool does not grow on the last reports of members that have been silent since', () => {
  const scaler = new Scaler(2);
  scaler.after(5, 50_000);
  for (const server of scaler.tier.servers) server.state = 'quiet';
  expect(scaler.after(60, 50_000)).toBe(2);
});
