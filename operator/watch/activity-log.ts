import {
  type HotDirectory,
  hotDirectories,
  type PathFinder,
} from '../../core/admin/load-status.ts';
import type { Report } from '../../core/cluster/report.ts';
import type { Clock } from '../../core/environment.ts';
import type { Cluster } from '../api/resources.ts';
import type { Condition } from '../api/status.ts';
import { Pressure } from '../plan/load/load-shares.ts';
import type { PlanEvent, Sighting } from '../plan/observation.ts';
import type { LoadSample } from '../plan/samples.ts';
import type { ClusterAssessment } from '../plan/servers/status.ts';
import { LoadHistory } from './load-history.ts';
import { MoveTracker } from './move-tracker.ts';

const MAX_DECISIONS = 100;
const PATHS_MS = 1000;

/** The parts of a reconciler that has started. */
export interface Sources {
  loop: { samples: LoadSample[]; monitor: { sightings(): ReadonlyMap<string, Sighting> } };
  balancer: Pick<PathFinder, 'describe'>;
}

/** What the operator saw in one pass. */
export interface Pass {
  wallMs: number;
  cluster: Cluster;
  conditions: Condition[];
  /** Missing while the operator cannot start on this cluster. */
  assessment: ClusterAssessment | undefined;
  /** By member, of those that answer. */
  reports: ReadonlyMap<string, Report>;
}

export interface Decision extends Omit<PlanEvent, 'figures'> {
  wallMs: number;
}

/**
 * What this operator has seen and done in one cluster, for the metrics and the status page. Nothing
 * acts on it.
 */
export class ActivityLog {
  pass: Pass | undefined;
  readonly history = new LoadHistory();
  readonly moves = new MoveTracker();
  /** Newest first. */
  readonly decisions: Decision[] = [];
  /** By reason: how many decisions there were, and the figures of the last. */
  readonly reasons = new Map<string, { count: number; figures: PlanEvent['figures'] }>();
  readonly clock: Clock;
  #sources: Sources | undefined;
  #finding: Promise<HotDirectory[]> | undefined;

  constructor(clock: Clock) {
    this.clock = clock;
  }

  notePass(
    cluster: Cluster,
    conditions: Condition[],
    assessment: Pass['assessment'],
    sources?: Sources,
  ): void {
    const sightings = [...(sources?.loop.monitor.sightings().values() ?? [])];
    const reports = new Map(
      sightings.flatMap(({ report, answering }) => (answering ? [[report.member, report]] : [])),
    );
    const wallMs = this.clock.wallMs();
    const monotonicMs = this.clock.monotonicMs();
    this.#sources = sources;
    this.pass = { wallMs, cluster, conditions, assessment, reports };
    this.history.add(reports, monotonicMs);
    this.moves.update(Object.values(assessment?.tables ?? {}), reports, monotonicMs);
  }

  noteDecision(event: Omit<PlanEvent, 'figures'>, figures: PlanEvent['figures']): void {
    this.decisions.unshift({ ...event, wallMs: this.clock.wallMs() });
    this.decisions.splice(MAX_DECISIONS);
    this.reasons.set(event.reason, {
      count: (this.reasons.get(event.reason)?.count ?? 0) + 1,
      figures,
    });
  }

  /**
   * The ids of the metadata servers that the balancer's own rule finds overloaded, whether or not
   * it may act.
   */
  overloaded(): string[] {
    const table = this.pass?.assessment?.tables.mds;
    const spec = this.pass?.cluster.spec.balancer;
    if (!table || !spec || !this.#sources) return [];
    const primaryOf = (slot: number): string => table.slots[slot]?.primary as string;
    const pressure = new Pressure(this.#sources.loop.samples, table.members, primaryOf, spec);
    return pressure.overloaded(1 + spec.tolerancePercent / 100);
  }

  /** Those who ask at the same time share one call to the index. */
  async hotDirectories(): Promise<HotDirectory[]> {
    const pass = this.pass;
    const balancer = this.#sources?.balancer;
    if (!pass?.assessment?.tables.mds || !balancer) return [];
    const finder: PathFinder = {
      clock: this.clock,
      limitMs: PATHS_MS,
      describe: (ids) => balancer.describe(ids),
    };
    this.#finding ??= hotDirectories(pass.assessment.tables.mds, pass.reports, finder).finally(
      () => {
        this.#finding = undefined;
      },
    );
    return this.#finding;
  }
}
