import { expect, test } from 'vitest';
import { ModelTier } from '../../../test/support/model-tier.ts';

test('the consistency level is in the first table, and a change of it disturbs no slot', () => {
  const tier = new ModelTier({ slots: 8, consistency: 'timeout' }, 2);
  const { slots, consistency } = tier.table;
  expect(consistency).toBe('timeout');
  tier.spec.consistency = 'strict';
  expect(tier.settle()).toMatchObject([{ consistency: 'strict', slots }]);
});
