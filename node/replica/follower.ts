import type { Slot } from '../../core/cluster/table.ts';
import { findMember, followersOf, holdersOf, type Table } from '../../core/cluster/table.ts';
import { DirPathError, invariant } from '../../core/errors.ts';
import { MiB } from '../../core/limits.ts';
import type { Handler } from '../../core/protocol/procedure.ts';
import { byName, handler } from '../../core/protocol/procedure.ts';
import type { LogRecord } from '../schema/log-records.ts';
import type { Position } from '../schema/values.ts';
import type { Copy } from '../storage/copy.ts';
import { digestOf, type Page, type PageSummary, readPage, summarize } from '../storage/pages.ts';
import { CorruptRow } from '../storage/rows.ts';
import type { Store } from '../storage/store.ts';
import { auditBlobs } from './blob-repair.ts';
import type { BlobAudit, Opened, StreamMessage } from './calls.ts';
import * as calls from './calls.ts';
import type { Host } from './host.ts';

const MAX_TAIL_REPLY_BYTES = 2 * MiB;

/** Reads a page of a copy that nobody relies on, deleting the corrupt rows in its way. */
export function readPurging(store: Store, read: () => Page): Page {
  for (;;) {
    try {
      return read();
    } catch (error) {
      if (!(error instanceof CorruptRow && store.purge(error))) throw error;
    }
  }
}

/**
 * The backup's and joining copy's side of replication. It applies effects and knows nothing of
 * files.
 */
export class Follower {
  readonly #host: Host;
  readonly #table: () => Table | undefined;
  readonly #streams = new Map<number, { id: string; epoch: number }>();
  readonly #life: string;
  #opened = 0;

  constructor(host: Host, table: () => Table | undefined) {
    this.#host = host;
    this.#table = table;
    this.#life = host.environment.randomBytes(6).toString('base64');
  }

  async open(slot: number, epoch: number): Promise<Opened> {
    const assignment = this.#table()?.slots[slot];
    if (assignment?.epoch !== epoch || !followersOf(assignment).includes(this.#host.member)) {
      throw new DirPathError('EAGAIN', `slot ${slot} is not at epoch ${epoch} here`);
    }
    this.#host.peers.noteOpened(assignment.primary);
    const stream = this.#life + ++this.#opened;
    this.#streams.set(slot, { id: stream, epoch });
    const { position, complete, damage, verifiedEpoch } = this.#host.store.copy(slot);
    await this.#host.store.sync();
    return { stream, position, flaw: complete ? damage : 'it is incomplete', verifiedEpoch };
  }

  /** Takes effect before it returns, so calls apply in the order in which they were sent. */
  handle([slot, id, call, ...args]: StreamMessage): unknown {
    const stream = this.#streams.get(slot);
    if (stream?.id !== id || stream.epoch !== this.#table()?.slots[slot]?.epoch) {
      throw new DirPathError('EAGAIN', `the stream of slot ${slot} has ended`);
    }
    const known = this.#handlers.get(call);
    if (!known) throw new DirPathError('ENOSYS', `no call ${JSON.stringify(call)} on a stream`);
    return known.handle(this.#host.store.copy(slot), args);
  }

  readonly #handlers = byName<Handler<Copy>>([
    handler(calls.append, (copy, [sequence, committed, entry]) => {
      if (sequence !== copy.sequence + 1)
        throw new DirPathError('EAGAIN', `slot ${copy.slot} missed an entry`);
      return this.#store(['append', copy.slot, committed, entry]);
    }),
    handler(calls.commit, (copy, [committed]) => copy.commit(committed)),
    handler(calls.tail, (copy, [position]) => tailAfter(copy, position)),
    handler(calls.restart, (copy, [position]) => {
      const joining = this.#table()?.slots[copy.slot]?.joining.includes(this.#host.member);
      invariant(joining, 'only a joining copy is set to another position');
      return this.#store(['restart', copy.slot, position]);
    }),
    handler(calls.compare, (copy, [from, to, digest]) =>
      this.#compare(copy.slot, from, to, digest),
    ),
    handler(calls.patch, (copy, [effects]) => this.#store(['patch', copy.slot, effects])),
    handler(calls.verify, (copy, [epoch]) => this.#store(['verify', copy.slot, epoch])),
    handler(calls.storeBlob, (copy, [key, bytes]) =>
      this.#host.store.blobs.write(copy.slot, key, bytes),
    ),
    handler(calls.auditBlobs, (copy, [from, to]) => this.#auditBlobs(copy.slot, from, to)),
  ]);

  #store(record: LogRecord): Promise<void> {
    this.#host.store.record(record);
    return this.#host.store.sync();
  }

  #compare(slot: number, from: string, to: string, digest: string): PageSummary | null {
    const { store, counters } = this.#host;
    try {
      const page = readPurging(store, () => readPage(store, slot, from, to, 2));
      return digestOf(page) === digest ? null : summarize(page);
    } catch (error) {
      if (!(error instanceof CorruptRow && store.copy(slot).complete)) throw error;
      // To a scrub, an in-sync copy with a bad row is one that differs.
      counters.checksumErrors++;
      return { hashes: [], to };
    }
  }

  #auditBlobs(slot: number, from: string, to: string): Promise<BlobAudit> {
    const table = this.#table() as Table;
    const holders = holdersOf(table.slots[slot] as Slot).flatMap(
      (id) => findMember(table, id) ?? [],
    );
    return auditBlobs(this.#host, slot, from, to, holders);
  }
}

/** As many as fit in a reply, and at least one. */
function tailAfter(copy: Copy, position: Position): Buffer[] | null {
  let bytes = 0;
  const fits = (entry: Buffer, index: number): boolean => {
    bytes += entry.length;
    return index === 0 || bytes <= MAX_TAIL_REPLY_BYTES;
  };
  return copy.entriesAfter(position)?.filter(fits) ?? null;
}
