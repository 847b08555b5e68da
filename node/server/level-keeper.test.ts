import { expect, test } from 'vitest';
import { ModelTier } from '../../test/support/model-tier.ts';
import { withLevelsKept } from './level-keeper.ts';

const LEVELS = { requiredLevel: 2, featureLevel: 2 };

test('a table without levels gets those of the table before it', () => {
  const { table } = new ModelTier({ slots: 4 }, 2);
  const next = { ...table, version: table.version + 1 };
  expect(withLevelsKept(next, { mds: { ...table, ...LEVELS } })).toEqual({ ...next, ...LEVELS });
  expect(withLevelsKept(next, { mds: table })).toEqual(next);
});

test('a new member is refused only in a table that has lost its levels', () => {
  const model = new ModelTier({ slots: 4 }, 2);
  const stored = { mds: { ...model.table, ...LEVELS } };
  model.add();
  model.step();
  expect(() => withLevelsKept(model.table, stored)).toThrow(
    'an operator that is too old for feature level 2 cannot admit mds-2',
  );
  expect(withLevelsKept({ ...model.table, ...LEVELS }, stored).members).toHaveLength(3);
});
