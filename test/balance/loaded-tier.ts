import type { LoadReport, Rates, ShardHeat } from '../../core/cluster/report.ts';
import { readersOf, type Slot, type Table } from '../../core/cluster/table.ts';
import { balancerSchema } from '../../operator/api/balancing.ts';
import type {
  PlanEvent,
  Server,
  TierObservation,
  TierSpec,
} from '../../operator/plan/observation.ts';
import { type LoadSample, withSample } from '../../operator/plan/samples.ts';
import { planTier } from '../../operator/plan/table/tier.ts';
import { sum } from '../../operator/plan/totals.ts';
import { ModelTier } from '../support/model-tier.ts';

const PERIOD_MS = 500;
const WINDOWS_MS = [1000, 4000, 16_000];

export interface Demand {
  /** Requests per second. */
  slots?: (slot: number) => number;
  directories?: {
    directory: number;
    slot: number;
    reads?: number;
    writes?: number;
    repeatedPart?: number;
  }[];
}

/** Repeatable numbers from 0 to 1. */
export function noise(seed: number): () => number {
  let state = seed;
  return () => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    return state / 2 ** 32;
  };
}

/** A model tier under a scripted load, whose servers smooth their rates as real ones do. */
export class LoadedTier {
  readonly model: ModelTier;
  readonly events: PlanEvent[] = [];
  readonly queueDelaysMs = new Map<string, number>();
  sizeOf = (_slot: number) => ({ entries: 0, bytes: 0 });
  samples: LoadSample[] = [];
  #rates: number[];
  readonly #heats = new Map<string, ShardHeat>();

  constructor(spec: Partial<TierSpec>, servers: number | Partial<Server>[], balancer: object = {}) {
    this.model = new ModelTier(
      { slots: 256, ...spec, balancer: balancerSchema.parse(balancer) },
      servers,
    );
    this.#rates = this.table.slots.map(() => 0);
    const observe = this.model.observe.bind(this.model);
    this.model.observe = () => this.#loaded(observe());
  }

  get table(): Table {
    return this.model.table;
  }

  ledBy(server: number): Set<number> {
    const { member } = this.model.server(server);
    return new Set(
      this.table.slots.flatMap(({ primary }, number) => (primary === member ? [number] : [])),
    );
  }

  /** Each server's load over its share, under this demand. */
  ratios(demand: (slot: number) => number): number[] {
    const loads = this.model.servers.map((_, at) => sum([...this.ledBy(at)].map(demand)));
    const weights = this.model.servers.map(({ weight }) => weight);
    return loads.map((load, at) => ((load / sum(loads)) * sum(weights)) / (weights[at] as number));
  }

  /** Returns the tables that were written. */
  run(seconds: number, demand: Demand = {}): Table[] {
    const { model } = this;
    const from = model.history.length;
    for (let period = 0; period < (seconds * 1000) / PERIOD_MS; period++) {
      model.wallMs += PERIOD_MS;
      this.#measure(demand);
      const reports = [...model.observe().sightings.values()].map(({ report }) => report);
      this.samples = withSample(
        this.samples,
        reports,
        model.wallMs,
        model.spec.balancer ?? balancerSchema.parse({}),
      );
      const plan = planTier(model.observe());
      if (plan && model.step()) this.events.push(...plan.events);
    }
    return model.history.slice(from);
  }

  #measure({ slots, directories = [] }: Demand): void {
    this.#rates = this.#rates.map((rate, slot) => {
      const own = directories.filter((each) => each.slot === slot);
      const direct = own.map(
        ({ directory, reads = 0, writes = 0 }) =>
          writes + reads / (1 + readersOf(this.table, directory).length),
      );
      return rate + ((slots?.(slot) ?? 0) + sum(direct) - rate) * 0.3;
    });
    for (const { directory, slot, repeatedPart = 1 } of directories) {
      const cold = {
        shard: 0,
        asReader: false,
        reads: [0, 0, 0] as Rates,
        writes: [0, 0, 0] as Rates,
        entries: null,
      };
      const name = `${directory} ${slot}`;
      if (!this.#heats.has(name)) this.#heats.set(name, { directory, slot, repeatedPart, ...cold });
    }
    const fold = (rates: Rates, now = 0): Rates =>
      rates.map(
        (rate, at) => rate + (now - rate) * -Math.expm1(-PERIOD_MS / (WINDOWS_MS[at] as number)),
      ) as Rates;
    for (const heat of this.#heats.values()) {
      const now = directories.find(
        ({ directory, slot }) => directory === heat.directory && slot === heat.slot,
      );
      Object.assign(heat, {
        reads: fold(heat.reads, now?.reads),
        writes: fold(heat.writes, now?.writes),
      });
    }
  }

  #loadOf(member: string): LoadReport {
    const leads = (slot: number): boolean => (this.table.slots[slot] as Slot).primary === member;
    const slots = [...this.#rates.entries()].filter(([slot, rate]) => rate > 0.05 && leads(slot));
    const heats = [...this.#heats.values()];
    const asReader = heats.map(({ directory, reads }) => {
      const readers = readersOf(this.table, directory);
      return readers.includes(member) ? reads[0] / (readers.length + 1) : 0;
    });
    return {
      requestsPerSecond: sum(slots.map(([, rate]) => rate)) + sum(asReader),
      queueDelayMs: this.queueDelaysMs.get(member) ?? 1,
      slots,
      shards: heats.filter(({ slot }) => leads(slot)),
    };
  }

  #loaded(observation: TierObservation): TierObservation {
    for (const { report } of observation.sightings.values()) {
      report.load = this.#loadOf(report.member);
      for (const primary of report.primaries) Object.assign(primary, this.sizeOf(primary.slot));
    }
    return { ...observation, samples: this.samples };
  }
}

/** For each change of a slot's primary: when, and which slot. */
export function primaryChanges(before: Table, tables: Table[]): { slot: number; table: Table }[] {
  return tables.flatMap((table, at) =>
    table.slots.flatMap(({ primary }, slot) =>
      primary === (tables[at - 1] ?? before).slots[slot]?.primary ? [] : [{ slot, table }],
    ),
  );
}
