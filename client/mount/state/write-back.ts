import { lengthOf } from '../../../core/codec.ts';
import { Limiter } from '../../../core/concurrency.ts';
import type { Cancel } from '../../../core/environment.ts';
import { CHUNK_BYTES, KiB, MiB } from '../../../core/limits.ts';
import { claimWriter, type StoredChunk } from '../../../core/protocol/mds-operations.ts';
import type { Granted } from '../../../core/protocol/values.ts';
import { NEVER_VALID, type Validity } from '../../cluster/cache.ts';
import type { Cluster } from '../../cluster/cluster.ts';
import type { Run } from '../../files/commits.ts';
import { abandonChunks, uploadChunks } from '../../files/uploading.ts';
import { commitRuns, writeRuns } from '../../files/writing.ts';
import type { Delegations } from '../../journal/delegations.ts';
import { write as writeLocally } from '../../journal/node-changes.ts';
import type { DirtyFiles } from './dirty-files.ts';
import { DirtyRanges } from './dirty-ranges.ts';
import { FREE_BYTES } from './write-pacer.ts';

/** The kernel does not pass `sync` and `syncfs` on, so this is how long they leave a write unstored. */
const MAX_DIRTY_MS = 1000;
/**
 * A file's writes are committed in batches of this size, one at a time. While one is being stored,
 * the chunks of the next go to the OSDs too, so that those never wait for a commit.
 */
const BATCH_BYTES = 16 * MiB;
/** What a write is taken to weigh beside its bytes. This bounds their number. */
const WRITE_BYTES = 1 * KiB;
const MAX_WAITING = 65_536;
const MAX_SEARCHED_WRITES = 4096;

export interface Write {
  file: Granted;
  /**
   * Where the kernel put it. The end of the file may have moved since, so an append goes wherever
   * that is then.
   */
  offset: number;
  appends: boolean;
  data: Buffer;
}

interface Batch {
  writes: Write[];
  bytes: number;
  upload?: { run: Run; chunks: Promise<StoredChunk[]> };
}

const weightOf = ({ data }: Write): number => data.length + WRITE_BYTES;

/** Undefined unless each write continues the one before. */
function asOneRun(writes: Write[]): Run | undefined {
  const { appends, offset } = writes[0] as Write;
  let end = offset;
  for (const write of writes) {
    if (write.appends !== appends || !(appends || write.offset === end)) return undefined;
    end += write.data.length;
  }
  return { offset: appends ? null : offset, buffers: writes.map(({ data }) => data) };
}

/**
 * Takes one file's writes to the cluster or the journal in their order, at once or later as the
 * consistency level allows.
 */
export class WriteBack {
  readonly #cluster: Cluster;
  readonly #delegations: Delegations;
  readonly #all: DirtyFiles;
  readonly #onLoss: (error: unknown) => void;
  readonly #turns = new Limiter(1, MAX_WAITING);
  /** All but the last are full. */
  readonly #waiting: Batch[] = [];
  #flushes = 0;
  /** A new object for each loss. */
  #lastLoss: { error: unknown } | undefined;
  #storing: Batch | undefined;
  /** A batch is on its way to the servers, so the journal no longer has the file. */
  #sending = false;
  /** Where the writes end that are buffered, or were until `#cleanAt`. */
  #end = 0;
  #cleanAt = Number.NEGATIVE_INFINITY;
  #appends = false;
  /** At the level `single-writer`: the lease that lets this mount buffer writes to the file. */
  #claim = NEVER_VALID;
  /** Halfway through the claim, which leaves the other half for the flush. */
  #claimUsableUntil = 0;
  #cancelTimer: Cancel | undefined;

  constructor(delegations: Delegations, all: DirtyFiles, onLoss: (error: unknown) => void) {
    this.#cluster = delegations.cluster;
    this.#delegations = delegations;
    this.#all = all;
    this.#onLoss = onLoss;
  }

  get dirty(): boolean {
    return this.#storing !== undefined || this.#waiting.length > 0;
  }

  get isFlushing(): boolean {
    return this.#flushes > 0;
  }

  /** With buffered appends, the file's size is unknown until they are stored. */
  get hasAppends(): boolean {
    return this.dirty && this.#appends;
  }

  get claimedTopics(): string[] {
    return this.#claim.topics;
  }

  /**
   * The least size of the file, if attributes that were asked for at that time may lack some of our
   * writes.
   */
  endUnseenAt(askedAt: number): number | undefined {
    return this.dirty || askedAt <= this.#cleanAt ? this.#end : undefined;
  }

  /** False only if no write that is still to be stored has any of these bytes. */
  mayCover(start: number, end: number): boolean {
    if (this.hasAppends) return true;
    return [this.#storing, ...this.#waiting].some(
      (batch) =>
        batch &&
        (batch.writes.length > MAX_SEARCHED_WRITES ||
          batch.writes.some(({ offset, data }) => offset < end && start < offset + data.length)),
    );
  }

  async write(write: Write, { synchronous }: { synchronous: boolean }): Promise<void> {
    const earlierLoss = this.#lastLoss;
    if (!synchronous && this.#all.bytes > FREE_BYTES)
      await this.#all.pace(this.#cluster.environment.clock, weightOf(write));
    if (this.#lastLoss !== earlierLoss) throw this.#lastLoss?.error;
    const level = this.#cluster.consistency;
    const buffers = !synchronous && level !== 'strict';
    if (buffers && level !== 'single-writer') return this.#buffer(write, MAX_DIRTY_MS);
    if (buffers && this.#claimLeftMs() <= 0) await this.#claimWriter(write.file);
    const leftMs = buffers ? this.#claimLeftMs() : 0;
    if (leftMs > 0) return this.#buffer(write, leftMs);
    // Its caller must hear of any error, so the journal cannot have it.
    if (synchronous) this.#delegations.leaveFile(write.file.id);
    return this.inTurn(() => this.#store({ writes: [write], bytes: weightOf(write) }));
  }

  /** Resolves once the earlier writes are stored or lost. A loss is not an error here. */
  async flush(): Promise<void> {
    if (!this.dirty) return;
    this.#flushes++;
    await this.#turns.run(() => this.#drain()).finally(() => this.#flushes--);
  }

  /** Runs a change to the file after the earlier writes and before the later ones. */
  inTurn<T>(change: () => Promise<T>): Promise<T> {
    return this.#turns.run(async () => {
      await this.#drain();
      return change();
    });
  }

  truncated(size: number): void {
    this.#end = Math.min(this.#end, size);
  }

  #now(): number {
    return this.#cluster.environment.clock.monotonicMs();
  }

  #claimLeftMs(): number {
    return Math.min(this.#claim.validUntil, this.#claimUsableUntil) - this.#now();
  }

  async #claimWriter(file: Granted): Promise<void> {
    const key = `writer ${file.id}`;
    const { reply, keep } = await this.#cluster.cache.fetch(claimWriter, { file }, key, 'eager');
    const claim: Validity | undefined = keep(key, reply);
    if (!claim) return;
    this.#claim = claim;
    this.#claimUsableUntil = (this.#now() + claim.validUntil) / 2;
  }

  async #buffer(write: Write, withinMs: number): Promise<void> {
    if (!this.dirty) {
      this.#end = 0;
      this.#appends = false;
    }
    this.#end = Math.max(this.#end, write.offset + write.data.length);
    this.#appends ||= write.appends;
    if ((this.#waiting.at(-1)?.bytes ?? BATCH_BYTES) >= BATCH_BYTES)
      this.#waiting.push({ writes: [], bytes: 0 });
    const batch = this.#waiting.at(-1) as Batch;
    batch.writes.push(write);
    batch.bytes += weightOf(write);
    this.#all.bytes += weightOf(write);
    this.#all.files.add(this);
    this.#cancelTimer ??= this.#cluster.environment.clock.after(withinMs, () => {
      this.#cancelTimer = undefined;
      void this.flush();
    });
    if (batch.bytes < BATCH_BYTES) return;
    if (this.#sending) this.#beginUpload(this.#waiting[0]);
    // A recalled claim leaves little time for the flush, so its backlog is two batches at most.
    const isClaimed = this.#cluster.consistency === 'single-writer';
    const previous = isClaimed ? this.#turns.run(async () => {}) : undefined;
    void this.flush();
    await previous;
  }

  /** Stores the batches that wait now. Writes that come meanwhile set the timer anew. */
  async #drain(): Promise<void> {
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
    for (let count = this.#waiting.length; count > 0 && this.#waiting[0]; count--)
      await this.#storeBatch(this.#waiting.shift() as Batch);
  }

  /** Only for a full batch of one run, which no write can join and one commit can take. */
  #beginUpload(batch: Batch | undefined): void {
    if (!batch || batch.bytes < BATCH_BYTES || batch.upload) return;
    const run = asOneRun(batch.writes);
    if (!run || lengthOf(run.buffers) < CHUNK_BYTES) return;
    const chunks = uploadChunks(this.#cluster, (batch.writes[0] as Write).file, [run]);
    // A failure counts in the batch's turn.
    chunks.catch(() => {});
    batch.upload = { run, chunks };
  }

  async #storeBatch(batch: Batch): Promise<void> {
    this.#storing = batch;
    await this.#store(batch).catch((error) => this.#lose(error));
    this.#storing = undefined;
    this.#cleanAt = this.#now();
    this.#all.release(batch.bytes);
    if (!this.dirty) this.#all.files.delete(this);
  }

  /** The batches behind go too. Stored, they would leave a hole where the lost one belongs. */
  #lose(error: unknown): void {
    for (const { writes, bytes, upload } of this.#waiting.splice(0)) {
      this.#all.release(bytes);
      const { file } = writes[0] as Write;
      upload?.chunks.then((chunks) => abandonChunks(this.#cluster, file, chunks)).catch(() => {});
    }
    this.#lastLoss = { error };
    this.#all.losses++;
    this.#onLoss(error);
  }

  async #store(batch: Batch): Promise<void> {
    const { writes } = batch;
    const { file } = writes[0] as Write;
    const local = writes.map(({ offset, appends, data }) => ({
      offset: appends ? null : offset,
      data,
    }));
    if (await writeLocally(this.#delegations, file.id, local)) return;
    this.#sending = true;
    try {
      this.#beginUpload(batch);
      this.#beginUpload(this.#waiting[0]);
      const { upload } = batch;
      if (upload) await commitRuns(this.#cluster, file, [upload.run], upload.chunks);
      else await this.#send(writes);
    } finally {
      this.#sending = false;
    }
  }

  /**
   * Appends that follow each other become one append, so no other client's bytes get inside a
   * record.
   */
  async #send(writes: Write[]): Promise<void> {
    let to = 0;
    while (to < writes.length) {
      const from = to;
      const { file, appends } = writes[from] as Write;
      while (writes[to]?.appends === appends) to++;
      const alike = writes.slice(from, to);
      if (appends) {
        const buffers = alike.map(({ data }) => data);
        await writeRuns(this.#cluster, file, [{ offset: null, buffers }]);
        continue;
      }
      const ranges = new DirtyRanges();
      for (const { offset, data } of alike) ranges.add({ start: offset, data });
      await writeRuns(this.#cluster, file, ranges.runs());
    }
  }
}
