import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import { ROLES } from '../../core/cluster/table.ts';
import { collectProcessMetrics, LATENCY_BUCKETS } from '../../core/system/metrics.ts';
import { successMetrics } from '../history/successes.ts';
import { totalOf } from '../osd/compaction-choice.ts';
import type { Server } from './server.ts';

/** The metrics of one server. docs/metrics.md describes them; their names are a promise. */
export class ServerMetrics {
  readonly registry = new Registry();
  readonly #requests = this.#counter('requests_total', 'Requests to slots, by outcome.', [
    'operation',
    'outcome',
  ]);
  readonly #latency = new Histogram({
    name: 'dirpath_request_duration_seconds',
    help: 'Time from receiving a request to answering it.',
    labelNames: ['operation'],
    buckets: LATENCY_BUCKETS,
    registers: [this.registry],
  });
  readonly #queueDelay = this.#gauge(
    'queue_delay_seconds',
    'How long requests wait before they are taken up.',
  );
  readonly #entries = this.#gauge(
    'entries',
    'Directories, directory entries or chunks in all copies held.',
  );
  readonly #bytes = this.#gauge('stored_bytes', 'File data in all copies held.');
  readonly #slots = this.#gauge('slots', 'Slots by this server’s part in them.', ['state']);
  readonly #tableVersion = this.#gauge('table_version', 'Version of the mapping table in use.', [
    'tier',
  ]);
  readonly #logBytes = this.#gauge('log_bytes', 'Log written since the last checkpoint began.');
  readonly #diskFree = this.#gauge('disk_free_bytes', 'Free space on the data volume.');
  readonly #diskTotal = this.#gauge('disk_size_bytes', 'Size of the data volume.');
  readonly #diskReserve = this.#gauge(
    'disk_reserve_bytes',
    'With less than this free, writes are refused.',
  );
  readonly #moved = this.#counter('moved_bytes_total', 'Bytes sent to joining copies.');
  readonly #checksumErrors = this.#counter(
    'checksum_errors_total',
    'Reads of rows and chunks that failed a checksum.',
  );
  readonly #segmentBytes = this.#gauge('segment_bytes', 'Size of an OSD’s segments.');
  readonly #deadBytes = this.#gauge(
    'segment_dead_bytes',
    'The part of the segments that compaction can give back.',
  );
  readonly #compacted = this.#counter(
    'compacted_bytes_total',
    'Bytes copied by the compaction of segments.',
  );
  readonly #sampleSuccesses = successMetrics(this.registry);

  constructor(role: string) {
    this.registry.setDefaultLabels({ role });
    collectProcessMetrics(this.registry);
  }

  observe(operation: string, outcome: string, durationMs: number): void {
    this.#requests.inc({ operation, outcome });
    this.#latency.observe({ operation }, durationMs / 1000);
  }

  sample(server: Server): void {
    const report = server.report();
    const { store, counters } = server.replica.host;
    const slots = server.replica.tables[report.role]?.slots ?? [];
    const serving = report.primaries.filter((primary) => primary.serving).length;
    const states = {
      primary: serving,
      waiting: report.primaries.length - serving,
      backup: slots.filter((slot) => slot.backups.includes(report.member)).length,
      joining: slots.filter((slot) => slot.joining.includes(report.member)).length,
      leftover: report.leftovers.length,
    };
    for (const [state, count] of Object.entries(states)) this.#slots.set({ state }, count);
    for (const tier of ROLES) this.#tableVersion.set({ tier }, report.versions[tier]);
    this.#queueDelay.set(report.load.queueDelayMs / 1000);
    this.#entries.set(report.entries);
    this.#bytes.set(report.bytes);
    this.#logBytes.set(store.logBytes);
    this.#diskFree.set(report.disk.freeBytes);
    this.#diskTotal.set(report.disk.totalBytes);
    this.#diskReserve.set(report.disk.reserveBytes);
    this.#sampleSuccesses(server.replica);
    this.#moved.reset();
    this.#moved.inc(counters.movedBytes);
    this.#checksumErrors.reset();
    this.#checksumErrors.inc(counters.checksumErrors);
    const segments = totalOf(store.segments.usage());
    this.#segmentBytes.set(segments.bytes);
    this.#deadBytes.set(segments.bytes - segments.liveBytes);
    this.#compacted.reset();
    this.#compacted.inc(counters.compactedBytes);
  }

  #gauge(name: string, help: string, labelNames: string[] = []): Gauge {
    return new Gauge({ name: `dirpath_${name}`, help, labelNames, registers: [this.registry] });
  }

  #counter(name: string, help: string, labelNames: string[] = []): Counter {
    return new Counter({ name: `dirpath_${name}`, help, labelNames, registers: [this.registry] });
  }
}
