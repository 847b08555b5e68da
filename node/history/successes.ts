import { Gauge, type Registry } from 'prom-client';
import type { Replica } from '../replica/replica.ts';
import { SUCCESSES_ROW } from '../schema/rows.ts';

/** Gives the function that samples them. Only the index's primary has values. */
export function successMetrics(registry: Registry): (replica: Replica) => void {
  const gauges = ['checkpoint', 'backup'].map((kind) => {
    const name = `dirpath_${kind}_last_success_timestamp_seconds`;
    const gauge = new Gauge({
      name,
      help: `When a ${kind} last succeeded; 0 before the first.`,
      registers: [registry],
    });
    gauge.remove();
    return gauge;
  });
  return ({ slots, host }) => {
    const leads = slots.serving().some(({ table }) => table.tier === 'index');
    const row = leads ? host.store.peek(0, SUCCESSES_ROW.key()) : undefined;
    const { checkpointMs = 0, backupMs = 0 } = row ? SUCCESSES_ROW.decode(row) : {};
    const times = [checkpointMs, backupMs];
    for (const [at, gauge] of gauges.entries()) {
      if (leads) gauge.set((times[at] ?? 0) / 1000);
      else gauge.remove();
    }
  };
}
