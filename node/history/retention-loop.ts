import type { Administrator } from '../../core/admin/snapshot.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { DirPathError, hasCode, isTransient, messageOf } from '../../core/errors.ts';
import { makeId } from '../../core/filesystem/placement.ts';
import {
  type Catalog,
  clusterTime,
  type MetadataTier,
  readCatalog,
} from '../../core/protocol/history-operations.ts';
import { counterOf } from '../namespace/counter.ts';
import type { Primary } from '../replica/primary.ts';
import { changeHistory, historyOf } from '../replica/recorder.ts';
import { HISTORY_ROW, SUCCESSES_ROW } from '../schema/rows.ts';
import type { History } from '../schema/values.ts';
import type { ServiceContext } from '../service/service.ts';
import { takeCheckpoint } from './checkpoint.ts';
import { release, startRecording } from './retention.ts';

const PARALLEL_SLOTS = 64;
const MAX_RETRY_MS = 60_000;

const windowOf = ({ table }: Primary): number => table.retention?.windowMs ?? 0;

/**
 * Makes the slots that a server leads follow the window and the catalog. The index also keeps the
 * schedule.
 */
export class RetentionLoop {
  readonly #tier: MetadataTier;
  readonly #context: ServiceContext;
  readonly #running = new Set<string>();
  #nextTryAt = 0;

  constructor(tier: MetadataTier, context: ServiceContext) {
    this.#tier = tier;
    this.#context = context;
  }

  /** Does not wait, so that an outage of one tier holds up no work that can do without it. */
  patrol(serving: Primary[]): void {
    this.#alone('the clock', () => this.#start(serving));
    this.#alone('the catalog', () => this.#follow(serving));
  }

  #alone(task: string, work: () => Promise<unknown>): void {
    if (this.#running.has(task)) return;
    this.#running.add(task);
    work()
      .catch((error) => {
        const expected =
          task !== 'a checkpoint' &&
          (isTransient(error) || hasCode(error, 'ETIMEDOUT', 'ESHUTDOWN'));
        this.#context.host.logger[expected ? 'debug' : 'warn'](
          { task, reason: messageOf(error) },
          'history is put off',
        );
      })
      .finally(() => this.#running.delete(task));
  }

  async #start(serving: Primary[]): Promise<void> {
    const { host, router } = this.#context;
    const wanted = serving.filter((primary) => windowOf(primary) > 0);
    if (wanted.length === 0) return;
    if (this.#tier === 'mds')
      await host.clusterClock.follow(async () => (await router.call(clusterTime, null)).nowMs);
    await this.#inEach(wanted, async (primary) => {
      if (primary.recorder.recording) return;
      await primary.run((batch) =>
        changeHistory(batch, startRecording(historyOf(batch), host.clusterClock.nowMs())),
      );
    });
  }

  async #follow(serving: Primary[]): Promise<void> {
    const { host, router } = this.#context;
    const index = this.#tier === 'index' ? serving[0] : undefined;
    const intervalMs = index?.table.retention?.checkpointIntervalMs ?? 0;
    if (intervalMs === 0 && !serving.some((primary) => primary.recorder.known)) return;
    // By a clock of its own that is ahead, an MDS would let go of the window for good.
    if (
      this.#tier === 'mds' &&
      !host.clusterClock.isSet &&
      serving.some((primary) => windowOf(primary) > 0)
    )
      return;
    const catalog = await router.call(readCatalog, null);
    if (index) await this.#noteSuccesses(index, catalog);
    if (intervalMs > 0 && catalog.nowMs - catalog.checkpointMs >= intervalMs)
      this.#checkpoint(intervalMs);
    await this.#inEach(serving, async (primary) => {
      const next = (history: History, nextId: () => number): History | null =>
        release(history, catalog, {
          windowMs: windowOf(primary),
          nowMs: host.clusterClock.nowMs(),
          nextId,
        });
      const { history } = primary.recorder;
      if (!history || next(history, () => 0) === history) return;
      await primary.run((batch) => {
        const changed = next(historyOf(batch), () => makeId(counterOf(batch), 0));
        if (changed) changeHistory(batch, changed);
        else batch.delete(HISTORY_ROW.key());
        batch.sweepWithin(0);
      });
    });
  }

  /** A slot in trouble is tried again in the next pass, and does not stop the others. */
  async #inEach(primaries: Primary[], task: (primary: Primary) => Promise<void>): Promise<void> {
    const failures: unknown[] = [];
    await forEachParallel(primaries, PARALLEL_SLOTS, async (primary) => {
      if (primary.serving) await task(primary).catch((error) => failures.push(error));
    });
    if (failures.length > 0) throw failures[0];
  }

  #noteSuccesses(index: Primary, { checkpointMs, backupMs }: Catalog): Promise<void> {
    return index.run((batch) => {
      const noted = batch.get(SUCCESSES_ROW) ?? { checkpointMs: 0, backupMs: 0 };
      if (noted.checkpointMs !== checkpointMs || noted.backupMs !== backupMs)
        batch.put(SUCCESSES_ROW, { checkpointMs, backupMs });
    });
  }

  #checkpoint(intervalMs: number): void {
    const { environment, router, host } = this.#context;
    if (environment.clock.monotonicMs() < this.#nextTryAt) return;
    const cluster: Administrator = {
      environment,
      call: (operation, args) => router.call(operation, args),
      table(tier) {
        const table = router.tables.latest[tier];
        if (!table) throw new DirPathError('EAGAIN', `there is no ${tier} table yet`);
        return table;
      },
    };
    this.#alone('a checkpoint', async () => {
      try {
        const { number, bytes } = await takeCheckpoint(cluster, 'scheduled checkpoint');
        host.logger.info({ number, bytes }, 'stored a checkpoint');
      } finally {
        this.#nextTryAt = environment.clock.monotonicMs() + Math.min(intervalMs, MAX_RETRY_MS);
      }
    });
  }
}
