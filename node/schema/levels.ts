import type { Role } from '../../core/cluster/table.ts';
import { invariant } from '../../core/errors.ts';
import type { Effect } from './keys.ts';
import { ROW_KINDS } from './rows.ts';

/** A row above the feature level could reach a copy whose code does not know it. */
export function checkRowLevels(tier: Role, effects: Effect[], featureLevel: number): void {
  for (const { tag, level } of ROW_KINDS[tier]) {
    if (level <= featureLevel) continue;
    const isWritten = effects.some(([key, value]) => key[0] === tag && value !== null);
    invariant(!isWritten, `a row with the tag ${tag} is written only from feature level ${level}`);
  }
}
