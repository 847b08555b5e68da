import { expect, test } from 'vitest';
import { Leases, STRICT_WRITER } from './leases.ts';

function setUp() {
  let now = 0;
  const clock = { monotonicMs: () => now, after: () => () => {} };
  const leases = new Leases(clock, 'life');
  const peer = {
    claims: { kind: 'client' },
    departed: false,
    isClosed: () => false,
    recall: () => () => {},
  };
  return {
    leases,
    peer,
    grant: (slot, topics) =>
      leases.grant(slot, peer, { client: 'holder' }, topics, {
        slotLeaseMs: 2000,
        renewer: () => 2000,
      }),
    pass(ms) {
      now += ms;
      leases.pruneIfDue();
    },
  };
}

test('a crowded server retires its oldest lasting leases, and honours them until they lapse', () => {
  const { leases, peer, grant, pass } = setUp();
  const tenancies = Array.from({ length: 8 }, (_, slot) => {
    pass(1);
    const topics = Array.from({ length: 20_000 }, (_, number) => `${slot} ${number}`);
    return grant(slot, topics).tenancy;
  });
  pass(4000);
  expect(leases.renew(peer)).toHaveLength(8);
  pass(1000);
  expect(leases.renew(peer).map(([tenancy]) => tenancy)).toEqual(tenancies.slice(2));
  expect(leases.recall(['0 0'], STRICT_WRITER)).toBeDefined();
  pass(5000);
  expect(leases.grants).toBe(6 * 20_001);
});

test('a holder that stays away for an hour loses its lasting leases', () => {
  const { leases, peer, grant, pass } = setUp();
  grant(0, ['topic']);
  pass(3_500_000);
  expect(leases.renew(peer)).toHaveLength(1);
  pass(3_700_000);
  expect([leases.renew(peer), leases.grants]).toEqual([[], 0]);
});

test('lasting leases leave room for ordinary ones', () => {
  const { leases, peer, grant } = setUp();
  grant(
    0,
    Array.from({ length: 171_000 }, (_, number) => `${number}`),
  );
  expect(grant(0, ['more'])).toBeNull();
  expect(
    leases.grant(0, peer, { client: 'holder' }, ['more'], { slotLeaseMs: 2000 }),
  ).not.toBeNull();
});

test('a holder whose connection has ended is waited for, and then forgotten', () => {
  const { leases, peer, grant, pass } = setUp();
  pass(4000);
  grant(0, ['topic']);
  peer.isClosed = () => true;
  pass(1000);
  expect(leases.recall(['topic'], STRICT_WRITER)).toBeDefined();
  pass(5000);
  expect(leases.grants).toBe(0);
});

test('a late answer to a recall does not end the lease that was granted since', () => {
  const { leases, peer, grant, pass } = setUp();
  const answers = [];
  peer.recall = (_, answer) => answers.push(answer);
  grant(0, ['topic']);
  void leases.recall(['topic'], { ...STRICT_WRITER, waitsForClients: false });
  pass(31_000);
  expect(grant(0, ['topic'])).not.toBeNull();
  answers[0]();
  expect(leases.recall(['topic'], STRICT_WRITER)).toBeDefined();
});

test('a slot that was handed over is not renewed', () => {
  const { leases, peer, grant } = setUp();
  grant(0, ['gone']);
  const { tenancy } = grant(1, ['kept']);
  void leases.end((slot) => slot === 0);
  expect(leases.renew(peer)).toEqual([[tenancy, 2000]]);
});
