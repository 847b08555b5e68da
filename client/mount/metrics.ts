import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import { serveMetrics } from '../../core/system/metrics.ts';
import { OPCODES } from './kernel/protocol.ts';
import type { MountParts } from './state/parts.ts';

/**
 * Each pod's mount has series of its own, so it has fewer buckets than a server, and groups its
 * operations.
 */
const BUCKETS = [0.0001, 0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10];
const KINDS: Record<string, string> = {
  read: 'read',
  write: 'write',
  flush: 'sync',
  fsync: 'sync',
  setlkw: 'wait',
};
const OPERATIONS = new Map<number, string>(
  Object.entries(OPCODES).map(([name, opcode]) => [opcode, name]),
).set(OPCODES.readdirplus, 'readdir');

/** The metrics of one mount. docs/metrics.md describes them; their names are a promise. */
export class MountMetrics {
  readonly registry = new Registry();
  readonly #requests = new Counter({
    ...this.#describe('dirpath_mount_requests_total', 'Requests from the kernel, by outcome.'),
    labelNames: ['operation', 'outcome'],
  });
  readonly #latency = new Histogram({
    ...this.#describe(
      'dirpath_mount_request_duration_seconds',
      'Time from receiving a request to answering it.',
    ),
    labelNames: ['kind'],
    buckets: BUCKETS,
  });
  #parts: MountParts | undefined;

  constructor() {
    const gauge = (name: string, help: string, read: (parts: MountParts) => number): void =>
      this.#gauge(`dirpath_mount_${name}`, help, () => (this.#parts ? read(this.#parts) : 0));
    const counter = (name: string, help: string, read: (parts: MountParts) => number): void =>
      this.#counter(`dirpath_mount_${name}`, help, () => (this.#parts ? read(this.#parts) : 0));
    gauge(
      'pending_requests',
      'Requests from the kernel that are not answered yet.',
      ({ kernel }) => kernel.pending,
    );
    gauge(
      'buffered_bytes',
      'Writes that the cluster does not have yet.',
      ({ dirty }) => dirty.bytes,
    );
    gauge('open_files', 'Open files.', ({ handles }) => handles.values().length);
    gauge(
      'inodes',
      'Files and directories that the kernel remembers.',
      ({ inodes }) => inodes.size,
    );
    counter(
      'read_bytes_total',
      'File data given to the kernel.',
      ({ traffic }) => traffic.readBytes,
    );
    counter(
      'written_bytes_total',
      'File data taken from the kernel.',
      ({ traffic }) => traffic.writtenBytes,
    );
    counter(
      'write_losses_total',
      'Batches of buffered writes that could not be stored.',
      ({ dirty }) => dirty.losses,
    );
    // The rest of the usual process metrics would wake an idle mount a hundred times a second.
    this.#gauge('process_resident_memory_bytes', 'Resident memory size in bytes.', () =>
      process.memoryUsage.rss(),
    );
    this.#counter(
      'process_cpu_seconds_total',
      'Total user and system CPU time spent in seconds.',
      () => {
        const { user, system } = process.cpuUsage();
        return (user + system) / 1e6;
      },
    );
  }

  watch(parts: MountParts): void {
    this.#parts = parts;
  }

  readonly observe = (opcode: number, outcome: string, durationMs: number): void => {
    const operation = OPERATIONS.get(opcode) ?? 'other';
    this.#requests.inc({ operation, outcome });
    this.#latency.observe({ kind: KINDS[operation] ?? 'metadata' }, durationMs / 1000);
  };

  page(): Promise<string> {
    return this.registry.metrics();
  }

  #describe(name: string, help: string): { name: string; help: string; registers: Registry[] } {
    return { name, help, registers: [this.registry] };
  }

  #gauge(name: string, help: string, read: () => number): void {
    const gauge: Gauge = new Gauge({
      ...this.#describe(name, help),
      collect: () => gauge.set(read()),
    });
  }

  #counter(name: string, help: string, read: () => number): void {
    const collect = (): void => {
      counter.reset();
      counter.inc(read());
    };
    const counter = new Counter({ ...this.#describe(name, help), collect });
  }
}

export async function serveMountMetrics(address: string): Promise<MountMetrics> {
  const metrics = new MountMetrics();
  await serveMetrics(address, () => metrics.page());
  return metrics;
}
