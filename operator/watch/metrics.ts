import { Counter, Gauge, Registry } from 'prom-client';
import { loadOf } from '../../core/admin/load-status.ts';
import { ROLES, type Role } from '../../core/cluster/table.ts';
import { collectProcessMetrics } from '../../core/system/metrics.ts';
import type { ActivityLog, Pass } from './activity-log.ts';

/** The metrics of the operator. docs/metrics.md describes them; their names are a promise. */
export class OperatorMetrics {
  readonly registry = new Registry();
  readonly #sampled: (Counter | Gauge)[] = [];
  readonly #leader = this.#gauge('leader', '1 on the operator that acts.', []);
  readonly #passes = this.#gauge(
    'last_pass_timestamp_seconds',
    'When it last judged the cluster.',
    ['cluster'],
  );
  readonly #conditions = this.#gauge('condition', '1 while the condition holds.', [
    'cluster',
    'type',
  ]);
  readonly #versions = this.#gauge('table_version', 'The version of the mapping table.', [
    'cluster',
    'tier',
  ]);
  readonly #featureLevel = this.#gauge('feature_level', 'The feature level of the cluster.', [
    'cluster',
  ]);
  readonly #members = this.#gauge('members', 'Members by state.', ['cluster', 'tier', 'state']);
  readonly #slots = this.#gauge('slots', 'Slots that are unavailable, short or moving.', [
    'cluster',
    'tier',
    'state',
  ]);
  readonly #stalls = this.#gauge(
    'move_stalled_seconds',
    'The longest that a move has not got on.',
    ['cluster', 'tier'],
  );
  readonly #loads = this.#gauge('load_ratio', 'The requests of a member over its share.', [
    'cluster',
    'tier',
    'member',
  ]);
  readonly #overloaded = this.#gauge(
    'overloaded_members',
    'Metadata servers above the tolerance.',
    ['cluster'],
  );
  readonly #figures = this.#gauge(
    'event_figure',
    'The figures of the last decision of the balancer.',
    ['cluster', 'reason', 'figure'],
  );
  readonly #events = new Counter({
    name: 'dirpath_operator_events_total',
    help: 'Decisions of the operator, by reason.',
    labelNames: ['cluster', 'reason'],
    registers: [this.registry],
  });

  constructor() {
    this.#sampled.push(this.#events);
    collectProcessMetrics(this.registry);
  }

  /**
   * A cluster that is deleted, or that another operator has taken over, leaves no series behind.
   */
  sample(leading: boolean, clusters: { cluster: string; activity: ActivityLog }[]): void {
    for (const metric of this.#sampled) metric.reset();
    this.#leader.set(leading ? 1 : 0);
    for (const { cluster, activity } of clusters) {
      for (const [reason, { count, figures }] of activity.reasons) {
        this.#events.inc({ cluster, reason }, count);
        for (const [figure, value] of Object.entries(figures ?? {}))
          this.#figures.set({ cluster, reason, figure }, value);
      }
      const { pass, moves, clock } = activity;
      if (!pass) continue;
      this.#passes.set({ cluster }, pass.wallMs / 1000);
      for (const { type, status } of pass.conditions)
        this.#conditions.set({ cluster, type }, status === 'True' ? 1 : 0);
      const featureLevel = pass.assessment?.featureLevel;
      if (featureLevel) this.#featureLevel.set({ cluster }, featureLevel);
      this.#overloaded.set({ cluster }, activity.overloaded().length);
      for (const tier of ROLES) {
        this.#stalls.set(
          { cluster, tier },
          Math.round(moves.longestStallMs(tier, clock.monotonicMs()) / 1000),
        );
        this.#sampleTier(cluster, tier, pass);
      }
    }
  }

  #sampleTier(cluster: string, tier: Role, { assessment, reports }: Pass): void {
    if (!assessment) return;
    const table = assessment.tables[tier];
    this.#versions.set({ cluster, tier }, table?.version ?? 0);
    for (const state of ['active', 'draining', 'down'])
      this.#members.set(
        { cluster, tier, state },
        table?.members.filter((member) => member.state === state).length ?? 0,
      );
    for (const [state, count] of Object.entries(assessment.tiers[tier]?.slots ?? {}))
      this.#slots.set({ cluster, tier, state }, count);
    // The index has one slot, and so no shares.
    if (!table || tier === 'index') return;
    for (const { id, name } of table.members) {
      const { relativeLoad } = loadOf(table, id, reports);
      if (relativeLoad !== null) this.#loads.set({ cluster, tier, member: name }, relativeLoad);
    }
  }

  #gauge(name: string, help: string, labelNames: string[]): Gauge {
    const gauge = new Gauge({
      name: `dirpath_operator_${name}`,
      help,
      labelNames,
      registers: [this.registry],
    });
    this.#sampled.push(gauge);
    return gauge;
  }
}
