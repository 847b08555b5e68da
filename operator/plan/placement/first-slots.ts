import type { Member, Slot } from '../../../core/cluster/table.ts';
import { least } from '../least.ts';
import { type Move, nextHandOver, nextMove, withPrimary } from './balance.ts';
import { copiesOf, Layout } from './layout.ts';

/**
 * The slots of a tier's first table. This is the only time that copies are called in sync without
 * having been filled, which is safe since all of them are empty.
 */
export function firstSlots(members: Member[], count: number, copies: number): Slot[] {
  const ids = members.map(({ id }) => id);
  const layout = new Layout(members);
  for (let number = 0; number < count; number++) {
    const primary = least(ids, (id) => [layout.primaryLoad(id, 1)]) as string;
    const chosen = [primary];
    while (chosen.length < Math.min(copies, ids.length)) {
      const others = ids.filter((id) => !chosen.includes(id));
      const rank = (id: string) => [
        layout.misfit(id, chosen),
        layout.pairLoad(primary, id),
        layout.copyLoad(id, 1),
      ];
      chosen.push(least(others, rank) as string);
    }
    layout.place(number, { primary, backups: chosen.slice(1) });
  }

  const always = (): boolean => true;
  const replace = ({ number, from, to }: Move): void => {
    const [primary = to, ...backups] = copiesOf(layout.at(number)).map((id) =>
      id === from ? to : id,
    );
    layout.place(number, { primary, backups });
  };
  for (;;) {
    const move = nextMove(layout, ids, always);
    if (!move) break;
    replace(move);
  }
  for (;;) {
    const move = nextHandOver(layout, ids, always);
    if (!move) break;
    layout.place(move.number, withPrimary(layout.at(move.number), move.to));
  }
  return Array.from({ length: count }, (_, number) => ({
    epoch: 1,
    ...layout.at(number),
    joining: [],
  }));
}
