import { expect, test } from 'vitest';
import { type Levels, levelFields } from '../../../core/cluster/feature-level.ts';
import type { ServerLevels } from '../../../core/cluster/report.ts';
import { ROLES, type Role } from '../../../core/cluster/table.ts';
import { ModelTier } from '../../../test/support/model-tier.ts';
import type { Sighting } from '../observation.ts';
import { assessTier } from '../recovery/health.ts';
import { planLevels } from './levels.ts';
import { planTier } from './tier.ts';

const UPGRADED: ServerLevels = { supported: 2, recorded: 1, feature: 1 };
const RECORDED: ServerLevels = { ...UPGRADED, recorded: 2 };
const INITIAL: Levels = { required: 1, feature: 1 };
const REQUIRED: Levels = { required: 2, feature: 1 };
const RAISED: Levels = { required: 2, feature: 2 };

/** What each server reports. One of the first release reports no levels. */
type Reported = (ServerLevels | 'release' | 'silent')[];

function observe(model: ModelTier, reported: Reported) {
  const observation = model.observe();
  const sightings = new Map(
    [...observation.sightings].map(([name, sighting], at): [string, Sighting] => {
      const levels = reported[at];
      if (typeof levels === 'string')
        return [name, { ...sighting, answering: levels !== 'silent' }];
      return [name, { ...sighting, report: { ...sighting.report, levels } }];
    }),
  );
  return { ...observation, sightings };
}

/** The tiers share two members. `differing` gives some tables other levels than `stored`. */
function plan(
  stored: Levels,
  reported: Reported,
  { max = 2, ...differing }: { max?: number } & Partial<Record<Role, Levels>> = {},
) {
  const model = new ModelTier({ slots: 4 }, 2);
  const tables = Object.fromEntries(
    ROLES.map((tier) => [
      tier,
      { ...model.table, tier, ...levelFields(differing[tier] ?? stored) },
    ]),
  );
  return planLevels({ ...observe(model, reported), tables, maxFeatureLevel: max });
}

test('a level is required once all members support it, and used once all have recorded it', () => {
  expect(plan(INITIAL, [UPGRADED, UPGRADED])).toMatchObject(REQUIRED);
  expect(plan(REQUIRED, [RECORDED, UPGRADED])).toMatchObject(REQUIRED);
  expect(plan(REQUIRED, [RECORDED, RECORDED])).toMatchObject(RAISED);
});

test('a level is not used while some tier could still admit an old server', () => {
  expect(plan(REQUIRED, [RECORDED, RECORDED], { osd: INITIAL })).toMatchObject(REQUIRED);
});

test.each([
  ['release', 'waits for an upgrade of mds-1'],
  ['silent', 'waits for an answer from mds-1'],
] as const)('either step waits for a member that is %s, and names it', (other, cause) => {
  const obstacle = { reason: 'LevelPending', message: expect.stringContaining(cause) };
  expect(plan(INITIAL, [UPGRADED, other])).toEqual({ ...INITIAL, obstacle });
  expect(plan(REQUIRED, [RECORDED, other])).toEqual({ ...REQUIRED, obstacle });
});

test('a hold keeps a raise from beginning, but does not stop or undo one', () => {
  expect(plan(INITIAL, [UPGRADED, UPGRADED], { max: 1 })).toMatchObject({
    ...INITIAL,
    obstacle: { reason: 'LevelHeld' },
  });
  expect(plan(REQUIRED, [RECORDED, RECORDED], { max: 1 })).toMatchObject(RAISED);
  expect(plan(RAISED, ['silent', 'silent'], { max: 1 })).toMatchObject(RAISED);
});

test('an operator raises to no level that it lacks itself, and keeps one that it finds', () => {
  const future = { supported: 99, recorded: 1, feature: 1 };
  expect(plan(INITIAL, [future, future], { max: 99 }).required).toBeLessThan(99);
  const found = { required: 99, feature: 99 };
  expect(plan(found, ['silent', 'silent'])).toEqual(found);
});

test('a server is admitted only once it has recorded the required level', () => {
  const model = new ModelTier({ slots: 4 }, 2);
  model.add();
  const membersWith = (newcomer: Reported[number]) =>
    planTier({ ...observe(model, [RECORDED, RECORDED, newcomer]), levels: REQUIRED })?.table
      .members;
  expect(membersWith('release')).toHaveLength(2);
  expect(membersWith(UPGRADED)).toHaveLength(2);
  expect(membersWith(RECORDED)).toHaveLength(3);
});

test('a member that an old operator admitted below the level is taken out of its slots', () => {
  const model = new ModelTier({ slots: 4 }, 2);
  const observation = { ...observe(model, [RECORDED, 'release']), levels: RAISED };
  const { member, name } = model.server(1);
  expect(assessTier(observation, model.table).tooOld).toEqual([name]);
  const slots = planTier(observation)?.table.slots;
  expect(slots?.flatMap(({ primary, backups }) => [primary, ...backups])).not.toContain(member);
  expect(slots).toHaveLength(4);
});
