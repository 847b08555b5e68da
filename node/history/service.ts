import type { HistoryReport } from '../../core/cluster/report.ts';
import { clusterTime, type MetadataTier } from '../../core/protocol/history-operations.ts';
import type { Primary } from '../replica/primary.ts';
import { changeHistory, historyOf } from '../replica/recorder.ts';
import { route, type Service, type ServiceContext } from '../service/service.ts';
import type { Participant } from '../transactions/participant.ts';
import { expire } from './expiry.ts';
import { imageRoute, TAGS_WITH_A_PAST } from './image.ts';
import { loadingRoutes } from './loading.ts';
import { Past, pastRoutes, windowStart } from './looking-back.ts';
import { RetentionLoop } from './retention-loop.ts';
import { snapshotRoutes } from './snapshots.ts';

/** Gives the service of the index or of an MDS its past. */
export function withHistory(
  tier: MetadataTier,
  context: ServiceContext,
  service: Service,
  participant?: Participant,
): Service {
  const { host, environment } = context;
  const past = new Past(host, participant);
  const retention = new RetentionLoop(tier, context);
  const time = route(clusterTime, ({ primary, run }) =>
    run((batch) => {
      const nowMs = host.clusterClock.nowMs();
      return { nowMs, sinceMs: windowStart(primary, historyOf(batch), nowMs) };
    }),
  );
  return {
    ...service,
    routes: [
      ...service.routes,
      ...pastRoutes(service.routes, past, context),
      ...snapshotRoutes(tier, host),
      ...loadingRoutes(tier),
      imageRoute(tier, past),
      ...(tier === 'index' ? [time] : []),
    ],
    tagsWithAPast: TAGS_WITH_A_PAST[tier],
    async sweep(primary) {
      const pause = (): Promise<void> => new Promise((resolve) => environment.clock.soon(resolve));
      const chores = [service.sweep(primary), expire(primary, pause)];
      await Promise.allSettled(chores);
      await Promise.all(chores);
    },
    async patrol(serving) {
      retention.patrol(serving);
      await service.patrol?.(serving);
    },
    // What is left of the slot may lack any change, so none of its past can be trusted.
    salvage(batch) {
      service.salvage?.(batch);
      const { snapshots, revision } = historyOf(batch);
      const checkpoints = snapshots.map((snapshot) => ({ ...snapshot, fromMs: null }));
      changeHistory(batch, {
        sinceMs: null,
        snapshots: checkpoints,
        revision: revision + 1,
        loss: 'unknown',
      });
      // A copy that went stale during a rebuild must not ask for that rebuild again, long after it
      // ended.
      if (tier === 'mds') changeHistory(batch, { rebuild: null });
    },
  };
}

export function reportHistory(serving: Primary[]): HistoryReport {
  const report = { metadataBytes: 0, chunkBytes: 0, closedSlots: 0, lostSlots: 0 };
  for (const { recorder } of serving) {
    const history = recorder.known;
    if (!history) continue;
    report.metadataBytes += history.undoBytes;
    report.chunkBytes += history.chunkBytes;
    report.closedSlots += Number(history.rebuild !== null);
    report.lostSlots += Number(history.loss === 'predates checkpoints');
  }
  return report;
}
