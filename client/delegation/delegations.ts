import { newOwnership, SUPERUSER } from '../../core/filesystem/permissions.ts';
import { hashName } from '../../core/filesystem/placement.ts';
import {
  delegate,
  MAX_DELEGATED_ENTRIES,
  readDelegated,
} from '../../core/protocol/delegation-operations.ts';
import * as index from '../../core/protocol/index-operations.ts';
import * as mds from '../../core/protocol/mds-operations.ts';
import type { ArgsOf, Operation } from '../../core/protocol/operation.ts';
import type { Granted, Located, NameChange } from '../../core/protocol/values.ts';
import { Answer, type Validity } from '../cluster/cache.ts';
import type { Cluster, Interceptor } from '../cluster/cluster.ts';
import { Delegation, type DelegationTransport, FIRST_IDS } from './delegation.ts';
import { Streaks } from './streaks.ts';

const MAX_DELEGATIONS = 64;
/** Taking a shard means listing it, which a streak pays for if it is this part of its entries. */
const ENTRIES_PER_CHANGE = 64;
const NO_DATA = Buffer.alloc(0);

type Creating = Omit<ArgsOf<typeof mds.create>, 'directory' | 'name' | 'data'>;
type Subjects = {
  file?: Granted;
  files?: Granted[];
  node?: Granted;
  directory?: Granted;
  from?: Granted | number | null;
  to?: Granted;
};

export type LossHandler = (directory: number, files: number[], error: unknown) => void;

const keyOf = ({ id, shard = 0 }: { id: number; shard?: number | undefined }): string =>
  `${id} ${shard}`;

/**
 * Creates and unlinks files without waiting, in the shards that this client alone is busy in. Every
 * other call passes through here first, and waits for the changes that it could see. The
 * directories must have been resolved as root.
 */
export class Delegations implements Interceptor {
  readonly #cluster: Cluster;
  readonly #onLoss: LossHandler;
  readonly #held = new Map<string, Delegation>();
  readonly #taking = new Map<string, Promise<void>>();
  readonly #streaks: Streaks;
  /** False stops it from taking any. */
  readonly #enabled: boolean;

  constructor(cluster: Cluster, enabled: boolean, onLoss: LossHandler) {
    this.#cluster = cluster;
    this.#enabled = enabled;
    this.#onLoss = onLoss;
    this.#streaks = new Streaks(cluster.environment.clock);
    cluster.interceptor = this;
  }

  get size(): number {
    return this.#held.size;
  }

  /**
   * What to wait for before `of`, if the shard is being taken. A call to it now would only give it
   * back.
   */
  taking(at: Located): Promise<void> | undefined {
    return this.#taking.size > 0 ? this.#taking.get(keyOf(at)) : undefined;
  }

  /**
   * The shard's delegation, if it can answer now. It may have been split before it was taken, and
   * lack the name.
   */
  of(at: Located, name?: Buffer): Delegation | undefined {
    const delegation = this.#held.size > 0 ? this.#held.get(keyOf(at)) : undefined;
    return delegation?.usable && (!name || hashName(name) < delegation.contents.end)
      ? delegation
      : undefined;
  }

  async create(
    directory: index.Directory,
    name: Buffer,
    args: Creating,
  ): Promise<{ found: mds.Found; created: boolean }> {
    const at = this.#cluster.locate(directory, name);
    await this.#prepare(at, 'create');
    const delegation = this.of(at, name);
    if (delegation?.hasRoomFor('create') && !delegation.find(name))
      return {
        found: delegation.create(
          name,
          newOwnership(SUPERUSER, directory, args.mode, 'file', args.creator),
        ),
        created: true,
      };
    await this.#giveBack(at.id, at.shard);
    return this.#cluster.send(mds.create, { directory: at, name, data: NO_DATA, ...args });
  }

  /**
   * `file` must have no other name, and must not be open: whoever reaches it otherwise would see
   * the change late.
   */
  async unlink(at: Located, name: Buffer, file: number): Promise<NameChange | null> {
    await this.#prepare(at, 'unlink');
    const delegation = this.of(at, name);
    const found = delegation?.hasRoomFor('unlink') ? delegation.find(name) : null;
    if (found && found !== 'directory' && found.id === file) {
      delegation?.unlink(name, file);
      return null;
    }
    await this.#giveBack(at.id, at.shard);
    return this.#cluster.send(mds.unlink, { directory: at, name, isDirectory: false });
  }

  /** Resolves once the file's creation or removal is durable, or reported lost. */
  async settleFile(file: number): Promise<void> {
    await this.#unsettled(file)?.flush();
  }

  async settleDirectory(directory: number): Promise<void> {
    await Promise.all(
      [...this.#held.values()].filter(({ at }) => at.id === directory).map((held) => held.flush()),
    );
  }

  async giveAllBack(): Promise<void> {
    await Promise.all(this.#taking.values());
    await Promise.all([...this.#held.values()].map((delegation) => delegation.end()));
  }

  /**
   * The server is told at once that we have let go. Whoever wants the shard tries again until it is
   * back.
   */
  recall(topics: string[]): void {
    for (const [key, delegation] of this.#held) {
      if (delegation.ending || !delegation.validity.topics.some((topic) => topics.includes(topic)))
        continue;
      this.#streaks.rest(key);
      void delegation.end();
    }
  }

  answer<Args, Result>({ name }: Operation<Args, Result>, args: Args): Result | undefined {
    const { file, lockedBy } = args as Subjects & { lockedBy?: string };
    return (file && !lockedBy ? this.#unsettled(file.id) : undefined)?.change(
      (file as Granted).id,
      (unsent, nowNs) => {
        if (name === mds.open.name) return unsent.describe();
        if (name === mds.writeInline.name) {
          const { offset, data } = args as ArgsOf<typeof mds.writeInline>;
          return unsent.write(offset, data, nowNs) || undefined;
        }
        if (name !== mds.setAttributes.name) return undefined;
        unsent.setAttributes(args as ArgsOf<typeof mds.setAttributes>, nowNs);
        return unsent.describe().attributes;
      },
    ) as Result | undefined;
  }

  clear<Args>({ kind }: Operation<Args, unknown>, args: Args): Promise<unknown> | undefined {
    const { file, files = [], node, directory, from, to } = args as Subjects;
    const waits: Promise<void>[] = [];
    for (const subject of [file, node, ...files]) {
      const delegation = subject && this.#unsettled(subject.id);
      if (delegation) waits.push(delegation.flush());
    }
    for (const subject of [directory, from, to]) {
      if (!subject || typeof subject === 'number') continue;
      const { id, shard } = subject as Located;
      if (kind === 'write') this.#streaks.interrupt(keyOf({ id, shard }));
      if (this.#held.size + this.#taking.size > 0) waits.push(this.#giveBack(id, shard));
    }
    return waits.length > 0 ? Promise.all(waits) : undefined;
  }

  #unsettled(file: number): Delegation | undefined {
    for (const delegation of this.#held.values())
      if (delegation.isUnsettled(file)) return delegation;
    return undefined;
  }

  /**
   * Without a shard, all of the directory. The server would recall them otherwise, which only takes
   * longer.
   */
  async #giveBack(directory: number, shard: number | undefined): Promise<void> {
    await this.#taking.get(keyOf({ id: directory, shard }));
    const held = [...this.#held].filter(
      ([, { at }]) => at.id === directory && (shard ?? at.shard) === at.shard,
    );
    for (const [key] of held) this.#streaks.interrupt(key);
    await Promise.all(held.map(([, delegation]) => delegation.end()));
  }

  /** Takes the shard if that is due, and makes room in it. */
  async #prepare(at: Located, kind: 'create' | 'unlink'): Promise<void> {
    const key = keyOf(at);
    const buffers =
      this.#enabled && ['timeout', 'close-to-open'].includes(this.#cluster.consistency);
    const isFree = !this.#held.has(key) && !this.#taking.has(key);
    const streak = buffers && isFree ? this.#streaks.extend(key) : undefined;
    if (streak && this.#held.size + this.#taking.size < MAX_DELEGATIONS)
      this.#taking.set(
        key,
        this.#take(at, streak).finally(() => this.#taking.delete(key)),
      );
    await this.#taking.get(key);
    const delegation = this.of(at);
    if (delegation && !delegation.hasRoomFor(kind)) await delegation.flush();
  }

  /**
   * Never fails: the change that asked for it is then made in the usual way, and meets the same
   * trouble there.
   */
  async #take(at: Located, streak: number): Promise<void> {
    const { session } = this.#cluster;
    const id = await session.assured().catch(() => undefined);
    if (id === undefined) return;
    const transport = this.#transportTo(at, id);
    const maxEntries = Math.min(MAX_DELEGATED_ENTRIES / 2, streak * ENTRIES_PER_CHANGE);
    // After an error the server may have granted it all the same.
    const ids = await transport.call(delegate, { ids: FIRST_IDS, maxEntries }).catch(() => []);
    if (!ids) return;
    const delegation = new Delegation(transport, at, ids);
    this.#held.set(keyOf(at), delegation);
    if (ids.length > 0) await delegation.load().catch(() => {});
    if (delegation.usable) return;
    this.#streaks.rest(keyOf(at));
    await delegation.end();
  }

  /** Past the client's queue, which may be full of calls that wait for this very shard. */
  #transportTo(at: Located, session: string): DelegationTransport {
    const cluster = this.#cluster;
    let directory = at;
    const withGrant = <T>(work: () => Promise<T>): Promise<T> =>
      cluster.restarting(
        async (attempt) => {
          if (attempt === 0) return work();
          const { target } = await cluster.router.call(index.resolve, {
            caller: SUPERUSER,
            from: at.id,
            steps: [],
          });
          directory = { ...at, grant: (target as index.Directory).grant };
          return work();
        },
        ['EKEYEXPIRED'],
      );
    const key = `delegation ${keyOf(at)}`;
    return {
      clock: cluster.environment.clock,
      call: (operation, args) =>
        withGrant(() => cluster.router.call(operation, { ...args, directory, session } as never)),
      read: (cursor, withEntries) =>
        withGrant(async () => {
          const { reply, keep } = await cluster.cache.lease(() =>
            cluster.router.callLeased(readDelegated, { directory, session, cursor, withEntries }),
          );
          return [new Answer(reply).result, keep(key, { result: null })];
        }),
      sessionIsAssured: () => cluster.session.isAssured(session),
      lost: (files, error) => this.#onLoss(at.id, files, error),
      ended: ({ topics }: Validity) => {
        this.#held.delete(keyOf(at));
        // Without its slot lease, which the other leases from that slot share.
        void cluster.cache.recall({ topics: topics.slice(0, -1), own: true });
      },
    };
  }
}
