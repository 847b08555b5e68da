import { Limiter } from '../../core/concurrency.ts';
import type { Cancel, Clock } from '../../core/environment.ts';
import type { Ownership } from '../../core/filesystem/permissions.ts';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import { INLINE_BYTES } from '../../core/limits.ts';
import { MAX_BATCH_BYTES, MAX_BATCH_NAMES } from '../../core/protocol/batch-operations.ts';
import * as operations from '../../core/protocol/delegation-operations.ts';
import type {
  DirectoryContents,
  File,
  Found,
  ListedEntry,
} from '../../core/protocol/mds-operations.ts';
import type { Operation } from '../../core/protocol/operation.ts';
import type { Granted, GrantedFile, Located } from '../../core/protocol/values.ts';
import type { Validity } from '../cluster/cache.ts';
import { UnsentFile } from './unsent-file.ts';

/** A change is sent within this time, or as soon as the batch before it has been stored. */
export const SEND_MS = 20;
const IDLE_MS = 1000;
export const FIRST_IDS = 32;
/** Each unlink pays for fetching the attributes of this many other files. */
const GUESSES_PER_UNLINK = 16;
const MAX_WAITING = 65_536;
const NO_DATA = Buffer.alloc(0);

/** The way to the shard's server, past the delegations themselves. */
export interface DelegationTransport {
  clock: Clock;
  call<Args, Result>(
    operation: Operation<Args, Result>,
    args: Omit<Args, 'directory' | 'session'>,
  ): Promise<Result>;
  /** The validity is missing if no lease came, or it was recalled on the way. */
  read(
    cursor: Buffer | null,
    withEntries: boolean,
  ): Promise<[operations.DelegatedPage, Validity | undefined]>;
  sessionIsAssured(): boolean;
  lost(files: number[], error: unknown): void;
  ended(validity: Validity): void;
}

/**
 * One shard that this client has to itself: all its names, and the changes that its server does not
 * have yet.
 */
export class Delegation {
  readonly at: Located;
  validity: Validity = { validUntil: 0, topics: [] };
  contents!: DirectoryContents;
  /** Set once the shard is being given back. From then on, servers answer for it again. */
  ending: Promise<void> | undefined;
  readonly #transport: DelegationTransport;
  readonly #entries = new Map<string, Omit<ListedEntry, 'name'>>();
  readonly #ids: Granted[];
  readonly #turns = new Limiter(1, MAX_WAITING);
  #queue: operations.DelegatedChange[] = [];
  #queuedBytes = 0;
  readonly #unsent = new Map<number, UnsentFile>();
  /** The files that the queue changes, and those that the batch under way does. */
  #queued = new Set<number>();
  #sending = new Set<number>();
  #changedAt: number;
  #guessesLeft = 0;
  #unguessed: Iterator<Omit<ListedEntry, 'name'>> | undefined;
  #failure: { error: unknown } | undefined;
  #cancelSend: Cancel | undefined;
  #cancelRenewal: Cancel | undefined;

  constructor(transport: DelegationTransport, at: Located, ids: Granted[]) {
    this.#transport = transport;
    this.at = at;
    this.#ids = ids;
    this.#changedAt = transport.clock.monotonicMs();
  }

  /** If this fails, it is not usable and must be ended. */
  async load(): Promise<void> {
    let cursor: Buffer | null = null;
    do {
      const [page, validity] = await this.#transport.read(cursor, true);
      if (!validity) return;
      for (const { name, type, id, grant } of page.entries)
        this.#entries.set(name.toString('latin1'), { type, id, grant });
      cursor = page.cursor;
      this.contents = page.contents;
      if (!cursor) this.#keep(validity);
    } while (cursor);
  }

  get usable(): boolean {
    return (
      !this.ending &&
      this.validity.validUntil > this.#transport.clock.monotonicMs() &&
      this.#transport.sessionIsAssured()
    );
  }

  /** After a `flush` it has room again, but for a create only if the server gave more ids. */
  hasRoomFor(kind: operations.DelegatedChange['kind']): boolean {
    if (this.#queue.length >= MAX_BATCH_NAMES) return false;
    return (
      kind === 'unlink' ||
      (this.#ids.length > 0 && this.#entries.size < operations.MAX_DELEGATED_ENTRIES)
    );
  }

  isUnsettled(file: number): boolean {
    return this.#queued.has(file) || this.#sending.has(file);
  }

  /** Null if the name is absent. */
  find(name: Buffer): Found | 'directory' | null {
    const entry = this.#entries.get(name.toString('latin1'));
    if (!entry?.grant) return entry ? 'directory' : null;
    return (
      this.#unsent.get(entry.id)?.describe() ?? {
        id: entry.id,
        grant: entry.grant,
        directory: this.at.id,
      }
    );
  }

  /** The name must be absent. */
  create(name: Buffer, { uid, gid, mode }: Ownership): File {
    const { id, grant } = this.#ids.shift() as Granted;
    const nowNs = this.#stampNs();
    const times = { atimeNs: nowNs, mtimeNs: nowNs, ctimeNs: nowNs };
    const file = new UnsentFile(
      { kind: 'create', name, id, uid, gid, mode, ...times, version: 1, data: NO_DATA },
      grant,
      this.at.id,
    );
    this.#entries.set(name.toString('latin1'), { type: 'file', id, grant });
    this.#unsent.set(id, file);
    this.#enqueue(file.creation, nowNs);
    return file.describe();
  }

  /** The name must be that file's. */
  unlink(name: Buffer, id: number): void {
    this.#entries.delete(name.toString('latin1'));
    this.#unsent.delete(id);
    this.#guessesLeft += GUESSES_PER_UNLINK;
    this.#enqueue({ kind: 'unlink', name, id }, this.#stampNs());
  }

  /**
   * The kernel wants a file's attributes before it unlinks it. These are the next few others from
   * its slot.
   */
  likelyUnlinked(file: Granted): GrantedFile[] {
    const files: GrantedFile[] = [];
    for (; this.#guessesLeft > 0 && files.length < MAX_BATCH_NAMES - 1; this.#guessesLeft--) {
      this.#unguessed ??= this.#entries.values();
      const next = this.#unguessed.next();
      if (next.done) {
        this.#unguessed = undefined;
        break;
      }
      const { id, grant } = next.value;
      if (
        grant &&
        id !== file.id &&
        homeSlotOf(id) === homeSlotOf(file.id) &&
        !this.isUnsettled(id)
      )
        files.push({ id, grant, directory: this.at.id });
    }
    return files;
  }

  /** Undefined if the file must be sent first. */
  change<T>(id: number, work: (file: UnsentFile, nowNs: bigint) => T): T | undefined {
    const file =
      this.usable && this.#queuedBytes + INLINE_BYTES <= MAX_BATCH_BYTES
        ? this.#unsent.get(id)
        : undefined;
    if (!file) return undefined;
    const before = file.creation.data.length;
    const result = work(file, this.#stampNs(file.creation.ctimeNs));
    this.#queuedBytes += file.creation.data.length - before;
    if (this.#queuedBytes > MAX_BATCH_BYTES / 2) this.#sendWithin(0);
    return result;
  }

  /** Resolves once the changes so far are durable, or reported lost. */
  flush(): Promise<void> {
    return (
      this.ending ??
      this.#turns.run(async () => (this.#queue.length > 0 ? this.#send(false) : undefined))
    );
  }

  /** Sends what is left, and gives the shard back. */
  end(): Promise<void> {
    this.#cancelRenewal?.();
    this.ending ??= this.#turns
      .run(() => this.#send(true))
      .then(() => this.#transport.ended(this.validity));
    return this.ending;
  }

  /** The clock has milliseconds, and whoever compares times must still see each change. */
  #stampNs(lastNs = this.contents.ctimeNs): bigint {
    const nowNs = BigInt(Math.floor(this.#transport.clock.wallMs())) * 1_000_000n;
    return lastNs / 1_000_000n === nowNs / 1_000_000n ? lastNs + 1n : nowNs;
  }

  #enqueue(change: operations.DelegatedChange, nowNs: bigint): void {
    this.contents = {
      ...this.contents,
      entries: this.#entries.size,
      mtimeNs: nowNs,
      ctimeNs: nowNs,
    };
    this.#changedAt = this.#transport.clock.monotonicMs();
    this.#queue.push(change);
    this.#queued.add(change.id);
    // Send at once when half of the queue or of the ids is used, so that neither runs out.
    const isFilling =
      this.#queue.length === MAX_BATCH_NAMES / 2 || this.#unsent.size === this.#ids.length;
    if (isFilling || this.#queue.length === 1) this.#sendWithin(isFilling ? 0 : SEND_MS);
  }

  #sendWithin(delayMs: number): void {
    this.#cancelSend?.();
    this.#cancelSend = this.#transport.clock.after(delayMs, () => void this.flush());
  }

  async #send(last: boolean): Promise<void> {
    const changes = this.#queue;
    const wanted = Math.min(
      operations.MAX_DELEGATED_IDS,
      Math.max(FIRST_IDS, 4 * this.#unsent.size),
    );
    this.#cancelSend?.();
    this.#unsent.clear();
    [this.#sending, this.#queued, this.#queue, this.#queuedBytes] = [
      this.#queued,
      new Set(),
      [],
      0,
    ];
    const changedNs = this.contents?.ctimeNs ?? 0n;
    const ids = last ? null : Math.max(0, wanted - this.#ids.length);
    // Once a batch is lost, later ones are dropped too, since they may depend on it.
    const failure = this.#failure;
    try {
      const args = { changes: failure ? [] : changes, changedNs, ids };
      this.#ids.push(...(await this.#transport.call(operations.applyDelegated, args)));
    } catch (error) {
      this.#failure ??= { error };
      if (last && !failure)
        await this.#transport
          .call(operations.applyDelegated, { changes: [], changedNs, ids })
          .catch(() => {});
      void this.end();
    }
    if (this.#failure && changes.length > 0)
      this.#transport.lost([...this.#sending], this.#failure.error);
    this.#sending = new Set();
  }

  #keep(validity: Validity): void {
    if (this.ending) return;
    this.validity = validity;
    const { clock } = this.#transport;
    this.#cancelRenewal = clock.after((validity.validUntil - clock.monotonicMs()) / 2, async () => {
      const isIdle = clock.monotonicMs() - this.#changedAt >= IDLE_MS / 2;
      const [, next] = isIdle ? [] : await this.#transport.read(null, false).catch(() => []);
      if (next) this.#keep(next);
      else void this.end();
    });
  }
}
