import { deferred } from '../../../core/concurrency.ts';
import { type Clock, sleep } from '../../../core/environment.ts';
import { MAX_DIRTY_BYTES, WritePacer } from './write-pacer.ts';

interface DirtyFile {
  readonly isFlushing: boolean;
  readonly claimedTopics: string[];
  flush(): Promise<void>;
}

/** The files of one mount that have data which the cluster does not have yet. */
export class DirtyFiles {
  readonly files = new Set<DirtyFile>();
  bytes = 0;
  /** How many batches could not be stored. */
  losses = 0;
  readonly #pacer = new WritePacer();
  #released = deferred();

  /** Holds a write back for as long as the backlog calls for. */
  async pace(clock: Clock, bytes: number): Promise<void> {
    // Bytes that wait for their timer would slow writers while the cluster has nothing to do.
    for (const file of this.files) {
      if (file.isFlushing) continue;
      void file.flush();
      break;
    }
    const pauseMs = this.#pacer.pauseMs(clock.monotonicMs(), bytes, this.bytes);
    if (pauseMs > 0) await sleep(clock, pauseMs);
    while (this.bytes >= MAX_DIRTY_BYTES) {
      for (const file of this.files) if (!file.isFlushing) void file.flush();
      await this.#released.promise;
    }
  }

  /** These bytes are stored or lost. */
  release(bytes: number): void {
    this.bytes -= bytes;
    this.#released.resolve();
    this.#released = deferred();
  }

  async flush(): Promise<void> {
    await Promise.all([...this.files].map((file) => file.flush()));
  }

  /** Flushes those whose writer's lease is recalled. */
  async recall(topics: string[]): Promise<void> {
    const claimed = [...this.files].filter((file) =>
      file.claimedTopics.some((topic) => topics.includes(topic)),
    );
    await Promise.all(claimed.map((file) => file.flush()));
  }
}
