import { least } from '../least.ts';
import { copiesOf, type Layout, type Placement } from './layout.ts';

export interface Move {
  number: number;
  from: string;
  to: string;
}

type Load = (id: string, change: 1 | -1) => number;

/** Tries the lightest member first, and for it the heaviest, so that nothing is moved twice. */
function steepest(
  members: string[],
  load: Load,
  pick: (from: string, to: string) => number | undefined,
) {
  const donors = members.toSorted((left, right) => load(right, -1) - load(left, -1));
  for (const to of members.toSorted((left, right) => load(left, 1) - load(right, 1))) {
    for (const from of donors) {
      if (!(load(from, -1) > load(to, 1))) break;
      const number = pick(from, to);
      if (number !== undefined) return { number, from, to };
    }
  }
  return undefined;
}

/** The next copy to move so that shares follow weights, or nothing once they do. */
export function nextMove(
  layout: Layout,
  members: string[],
  allowed: (move: Move) => boolean,
): Move | undefined {
  const pick = (from: string, to: string): number | undefined => {
    // Moving a primary's copy when primaries are uneven too saves a hand-over; otherwise it would
    // cause one.
    const wantsPrimary = layout.primaryLoad(from, -1) > layout.primaryLoad(to, 1);
    const possible = [...layout.slotsOf(from)].filter(
      (number) =>
        !layout.slotsOf(to).has(number) &&
        allowed({ number, from, to }) &&
        layout.keepsApart({ number, from, to }),
    );
    return least(possible, (number) => {
      const { primary, backups } = layout.at(number);
      const pairing =
        primary === from
          ? backups.reduce(
              (sum, id) => sum + layout.pairLoad(to, id) - layout.pairLoad(from, id),
              0,
            )
          : layout.pairLoad(primary, to) - layout.pairLoad(primary, from);
      return [(primary === from) === wantsPrimary ? 0 : 1, pairing];
    });
  };
  return steepest(members, (id, change) => layout.copyLoad(id, change), pick);
}

/** The next primary to hand to a backup so that shares follow weights, or nothing once they do. */
export function nextHandOver(
  layout: Layout,
  members: string[],
  allowed: (move: Move) => boolean,
): Move | undefined {
  const pick = (from: string, to: string): number | undefined => {
    for (const number of layout.slotsOf(to)) {
      if (layout.at(number).primary === from && allowed({ number, from, to })) return number;
    }
    return undefined;
  };
  return steepest(members, (id, change) => layout.primaryLoad(id, change), pick);
}

export function withPrimary(placement: Placement, primary: string): Placement {
  return { primary, backups: copiesOf(placement).filter((id) => id !== primary) };
}
