import { withHistory } from '../history/service.ts';
import { skipLostNumbers } from '../namespace/counter.ts';
import { HEADER_ROW } from '../schema/rows.ts';
import { renewalRoute } from '../service/renewal.ts';
import type { Service, ServiceContext } from '../service/service.ts';
import { CorruptRow } from '../storage/rows.ts';
import { Coordinator } from '../transactions/coordinator.ts';
import { Participant } from '../transactions/participant.ts';
import { attributeRoutes } from './attributes.ts';
import { batchRoutes } from './batches.ts';
import { compact } from './chunks/compaction.ts';
import { forgetUploads } from './chunks/uploads.ts';
import { collectGarbage } from './collection.ts';
import { contentRoutes } from './contents.ts';
import { DelegatedRoom } from './delegated-room.ts';
import { delegationRoutes } from './delegations.ts';
import { journalRoutes } from './journals.ts';
import { listingRoutes } from './listing.ts';
import { nameRoutes } from './names.ts';
import type { MdsParts } from './parts.ts';
import { Quotas } from './quotas.ts';
import { rangeRoutes } from './ranges.ts';
import { SessionWatch, sessionRoutes } from './sessions.ts';
import { wholeShardRoutes } from './whole-shards.ts';

/**
 * Side by side and each to its end, so that one tier's outage does not hold up the work that needs
 * another.
 */
async function allOf(chores: Promise<void>[]): Promise<void> {
  await Promise.allSettled(chores);
  await Promise.all(chores);
}

/**
 * An MDS keeps the entries of directories, and the attributes and extents of the files created in
 * them.
 */
export function mdsService(context: ServiceContext): Service {
  const participant = new Participant(context);
  const coordinator = new Coordinator(context, participant);
  const quotas = new Quotas(context);
  const sessions = new SessionWatch(context.router);
  const parts: MdsParts = {
    grants: context.grants,
    participant,
    coordinator,
    quotas,
    room: new DelegatedRoom(context.host.store, quotas),
    sessions,
    host: context.host,
  };
  const routes = [
    nameRoutes,
    batchRoutes,
    delegationRoutes,
    journalRoutes,
    listingRoutes,
    wholeShardRoutes,
    attributeRoutes,
    contentRoutes,
    rangeRoutes,
    sessionRoutes,
  ].flatMap((routesOf) => routesOf(parts));
  const service: Service = {
    routes: [...routes, ...participant.routes, coordinator.route, renewalRoute('mds', context)],
    sweep: (primary) =>
      allOf([
        participant.sweep(primary),
        coordinator.sweep(primary),
        sessions.search(primary),
        collectGarbage(context, primary),
        compact(context, primary),
      ]),
    patrol(serving) {
      participant.patrol(serving);
      return allOf([sessions.patrol(), quotas.report(serving)]);
    },
    entriesIn(slot, directory, shard) {
      try {
        const header = context.host.store.peek(slot, HEADER_ROW.key(directory, shard));
        return header ? HEADER_ROW.decode(header).entries : null;
      } catch (error) {
        if (error instanceof CorruptRow) return null;
        throw error;
      }
    },
    salvage(batch) {
      skipLostNumbers(batch);
      forgetUploads(batch);
    },
  };
  return withHistory('mds', context, service, participant);
}
