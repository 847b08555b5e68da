import { z } from 'zod';
import type { Role } from '../../core/cluster/table.ts';
import { MAX_SLOTS } from '../../core/limits.ts';
import { type Operation, returning } from '../../core/protocol/operation.ts';
import type { Host } from '../replica/host.ts';
import { type Scrubbed, scrubPage } from '../replica/scrub.ts';
import type { Slots } from '../replica/slots.ts';
import type { Row } from '../schema/keys.ts';
import { type Route, route } from '../service/service.ts';
import { readPage } from '../storage/pages.ts';
import { repairRoute } from './repair.ts';

// What `dirpath fsck` asks of any slot.

const slot = z.int().min(0).max(MAX_SLOTS);
const key = z.string().max(512);
const inSlot = { kind: 'admin', slot: (args: { slot: number }) => args.slot } as const;

export interface Scanned {
  rows: Row[];
  /** Where the next page starts; the `to` that was asked for after the last. */
  to: string;
  /** The slot's last entry when the page was read. Pages with the same number show one state. */
  sequence: number;
}

export function scan(tier: Role): Operation<{ slot: number; from: string; to: string }, Scanned> {
  return returning<Scanned>()({
    ...inSlot,
    tier,
    name: 'scan',
    args: z.object({ slot, from: key, to: key }),
  });
}

/** With `heal`, a copy that disagrees is reported to the operator, which has it filled again. */
export function scrub(
  tier: Role,
): Operation<{ slot: number; from: string; heal: boolean }, Scrubbed> {
  return returning<Scrubbed>()({
    ...inSlot,
    tier,
    name: 'scrub',
    args: z.object({ slot, from: key, heal: z.boolean() }),
  });
}

export function inspectionRoutes(role: Role, host: Host, slots: Slots): Route[] {
  return [
    repairRoute(role),
    route(scan(role), (call, { slot, from, to }) =>
      call.run((batch) => ({
        ...readPage(host.store, slot, from, to),
        sequence: batch.sequence - 1,
      })),
    ),
    route(scrub(role), async ({ primary }, { slot, from, heal }) => {
      const page = await scrubPage(host, primary, from);
      if (heal)
        for (const member of page.disagreeing)
          slots.blame(slot, primary.epoch, member, 'it differs from the primary');
      return page;
    }),
  ];
}
