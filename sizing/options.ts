import { DirPathError } from '../core/errors.ts';
import { NAME_RULE, name as nameSchema } from '../operator/api/fields.ts';
import { clusterSpecSchema } from '../operator/api/resources.ts';
import type { Rates } from './input/bench.ts';
import type { Origin } from './model/strategy.ts';
import type { Workload } from './model/workloads.ts';
import { STRATEGY_NAMES, type StrategyName } from './strategies/index.ts';

const DEFAULT_SIZES = [4, 16, 64];

/** The options of `dirpath plan`. */
export interface PlanOptions {
  servers?: number[];
  strategies?: string[];
  trace?: string;
  workload: Workload;
  operations: number;
  seed: number;
  rate?: number;
  cache: number;
  slots?: number;
  copies?: number;
  serverRate?: number;
  benchRates?: Rates;
  serverEntries: number;
  utilization: number;
  name: string;
}

function refuse(cause: string): never {
  throw new DirPathError('EINVAL', cause);
}

/** DirPath is always among them, since the recommendation rests on it. */
export function strategiesOf({ strategies = STRATEGY_NAMES }: PlanOptions): StrategyName[] {
  const unknown = strategies.find((name) => !STRATEGY_NAMES.includes(name as StrategyName));
  if (unknown !== undefined)
    refuse(`there is no strategy "${unknown}"; choose from ${STRATEGY_NAMES.join(', ')}`);
  return STRATEGY_NAMES.filter((name) => name === 'dirpath' || strategies.includes(name));
}

/** A running cluster gives its own numbers, and is always simulated at its own size too. */
export function shapeOf(
  options: PlanOptions,
  origin?: Origin,
): { sizes: number[]; slots: number; copies: number } {
  const { table } = origin ?? {};
  const wanted = {
    copies: options.copies ?? table?.copies,
    slots: { mds: options.slots ?? table?.slots.length },
  };
  const { data, error } = clusterSpecSchema.safeParse(wanted);
  if (!data) refuse(`--${String(error.issues[0]?.path[0])}: ${error.issues[0]?.message}`);
  if (!nameSchema.safeParse(options.name).success) refuse(`--name ${NAME_RULE}`);
  const slots = data.slots.mds;
  const chosen = options.servers ?? DEFAULT_SIZES.map((size) => Math.min(size, slots));
  const excess = chosen.find((size) => size > slots);
  if (excess) refuse(`${excess} servers cannot share ${slots} slots; lower --servers`);
  const sizes = [...new Set([...chosen, ...(table ? [table.members.length] : [])])];
  return { sizes: sizes.sort((left, right) => left - right), slots, copies: data.copies };
}
