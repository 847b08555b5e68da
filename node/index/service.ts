import { withHistory } from '../history/service.ts';
import { skipLostNumbers } from '../namespace/counter.ts';
import { renewalRoute } from '../service/renewal.ts';
import type { Service, ServiceContext } from '../service/service.ts';
import { directoryRoutes } from './directories.ts';
import { journalRoutes } from './journals.ts';
import { newDirectoryRoutes } from './new-directories.ts';
import { IndexParts } from './parts.ts';
import { placementRoutes } from './placement.ts';
import { SessionRegistry } from './sessions.ts';
import { subtreeRoutes } from './subtrees.ts';
import { volumeRoutes } from './volumes.ts';

/**
 * The index knows every directory's path, ownership and shards, and decides every change to them.
 */
export function indexService(context: ServiceContext): Service {
  const parts = new IndexParts(context);
  const sessions = new SessionRegistry(context.environment.clock);
  return withHistory('index', context, {
    routes: [
      ...directoryRoutes(parts),
      ...newDirectoryRoutes(parts),
      ...subtreeRoutes(parts),
      ...placementRoutes(parts),
      ...volumeRoutes(parts),
      ...journalRoutes(parts, sessions),
      ...sessions.routes,
      parts.coordinator.route,
      renewalRoute('index', context),
    ],
    sweep: (primary) => parts.coordinator.sweep(primary),
    async patrol([primary]) {
      if (primary) await sessions.expire(primary);
    },
    salvage: skipLostNumbers,
  });
}
