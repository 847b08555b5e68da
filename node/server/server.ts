import { featureLevelOf, SUPPORTED_LEVEL } from '../../core/cluster/feature-level.ts';
import type { DiskReport, Report } from '../../core/cluster/report.ts';
import {
  packTable,
  parseTable,
  type Role,
  type Table,
  tablesNewerThan,
  versionsOf,
} from '../../core/cluster/table.ts';
import {
  type Cancel,
  type Environment,
  every,
  type Listener,
  type Logger,
  sleep,
} from '../../core/environment.ts';
import { DirPathError, messageOf } from '../../core/errors.ts';
import * as control from '../../core/protocol/control-procedures.ts';
import type { Handler } from '../../core/protocol/procedure.ts';
import { byName, handler, parseArgs } from '../../core/protocol/procedure.ts';
import { Router } from '../../core/routing/router.ts';
import { TableCache } from '../../core/routing/table-cache.ts';
import {
  fingerprintOf,
  generationsOf,
  type Keyring,
  peerKeyOf,
} from '../../core/security/keyring.ts';
import type { Claims } from '../../core/security/keys.ts';
import { isUnconfined, type Key } from '../../core/security/keys.ts';
import { Acceptor, type Peer } from '../../core/wire/acceptor.ts';
import { Gate } from '../../core/wire/gate.ts';
import { ConnectionPool } from '../../core/wire/pool.ts';
import { reportHistory } from '../history/service.ts';
import { indexService } from '../index/service.ts';
import { inspectionRoutes } from '../inspection/routes.ts';
import { mdsService } from '../mds/service.ts';
import { Delegated } from '../namespace/delegation.ts';
import { COMPACTION_MS, SegmentCompaction } from '../osd/compaction.ts';
import { osdService } from '../osd/service.ts';
import { HEARTBEAT_MS, TICK_MS } from '../replica/leases/timing.ts';
import { Replica } from '../replica/replica.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { Grants } from '../service/grants.ts';
import type { Route, Service } from '../service/service.ts';
import type { Disk } from '../storage/disk.ts';
import { Store } from '../storage/store.ts';
import { measureDisk } from './disk-space.ts';
import { checkKey, dispatch } from './dispatch.ts';
import { Housekeeping } from './housekeeping.ts';
import { JournalRecalls } from './journal-recalls.ts';
import { KeyRecordStore } from './key-record-store.ts';
import { LevelKeeper, TooOld, withLevelsKept } from './level-keeper.ts';
import { LoadMeter } from './load.ts';
import { Reader } from './reader.ts';
import { ReportVersions } from './report-versions.ts';

const SERVICES = { index: indexService, mds: mdsService, osd: osdService };
/**
 * For calls to other slots. Their callers retry, so this only bounds how long names stay reserved.
 */
const PEER_TIMEOUT_MS = 5000;
const PATROL_MS = 500;
/** How long a connection can outlast its key's expiry. */
const REVIEW_MS = 1000;
const MAX_HANDOVER_MS = 5000;
const MAX_FAREWELL_MS = 500;
/** An operator that has not asked for a report in this long will not arrange a handover either. */
const OPERATOR_SILENCE_MS = 1500;
/**
 * Behind the requests of a swamped server, these would show it as down, or its load of a later time
 * than the others'.
 */
const STATUS_CALLS = new Set([control.report.name, control.newerTables.name]);
export const DEFAULT_SCRUB_INTERVAL_MS = 6 * 3_600_000;

export interface ServerOptions {
  role: Role;
  environment: Environment;
  disk: Disk;
  keyring: Keyring;
  listen: string;
  logger: Logger;
  reserveBytes?: number | undefined;
  scrubIntervalMs?: number | undefined;
  /** Lets the simulation run a server as an older release. */
  supportedLevel?: number;
  /** Called for each request to a slot, with `ok` or the error's code. */
  observe?(operation: string, outcome: string, durationMs: number): void;
  /**
   * The disk can no longer be trusted, or the code is too old for the cluster. The server has
   * stopped answering, and its process should end.
   */
  failed(error: unknown): void;
}

function keysOf(keyring: Keyring): { current: Key; fingerprint: string } {
  return { current: peerKeyOf(keyring), fingerprint: fingerprintOf(generationsOf(keyring)) };
}

function measureRoom({ disk, reserveBytes }: ServerOptions, store: Store): Promise<DiskReport> {
  return store.segments.measureRoom(() => measureDisk(disk, reserveBytes));
}

/** One index, MDS or OSD: the wire protocol in front of a replica and its role's service. */
export class Server {
  readonly replica: Replica;
  readonly #options: ServerOptions;
  readonly #pool: ConnectionPool;
  readonly #router: Router;
  readonly #acceptor: Acceptor;
  readonly #gate: Gate;
  readonly #grants: Grants;
  readonly #keyRecords: KeyRecordStore;
  readonly #keys: { current: Key; fingerprint: string };
  readonly #levels: LevelKeeper;
  readonly #reader: Reader;
  readonly #recalls: JournalRecalls;
  readonly #load: LoadMeter;
  readonly #reportVersions: ReportVersions;
  readonly #routes: Map<string, Route>;
  readonly #procedures: Map<string, Handler<Claims>>;
  readonly #timers: Cancel[];
  #listener: Listener | undefined;
  #disk: DiskReport;
  #watchedAt = Number.NEGATIVE_INFINITY;
  #stopping = false;

  static async start(options: ServerOptions): Promise<Server> {
    let server: Server | undefined;
    const store = await Store.open(options.disk, options.environment.clock, (error) => {
      server?.halt();
      options.failed(error);
    });
    const started = new Server(options, store, await measureRoom(options, store));
    server = started;
    try {
      started.#listener = await options.environment.network.listen(
        options.listen,
        (socket) => started.#acceptor.accept(socket),
        () => started.#gate.identities,
      );
    } catch (error) {
      started.halt();
      throw error;
    }
    return started;
  }

  private constructor(options: ServerOptions, store: Store, disk: DiskReport) {
    const { environment, keyring, role, logger } = options;
    const { clock } = environment;
    const { member } = options.disk;
    this.#options = options;
    this.#disk = disk;
    this.#keys = keysOf(keyring);
    this.#levels = new LevelKeeper(options.disk, options.supportedLevel ?? SUPPORTED_LEVEL);
    this.#keyRecords = new KeyRecordStore(store, () => this.#acceptor.review());
    this.#gate = new Gate(clock, keyring, (name) => this.#keyRecords.isRevoked(name));
    this.#pool = new ConnectionPool(environment, this.#keys, (recall) =>
      this.#reader.recall(recall, this.replica.tables[role]),
    );
    const cache = new TableCache(environment, this.#pool, []);
    this.#router = new Router(environment, this.#pool, cache, PEER_TIMEOUT_MS);
    const diskFull = (): boolean => this.#disk.full;
    const salvage = (batch: WriteBatch): void => service.salvage?.(batch);
    const hasPast = (key: string): boolean =>
      service.tagsWithAPast?.includes(key.charAt(0)) ?? false;
    this.replica = new Replica(
      { member, environment, logger, pool: this.#pool, store, diskFull, salvage, hasPast },
      role,
      cache,
    );
    const { host, slots } = this.replica;
    const grants = new Grants(Buffer.from(keyring.grantKey, 'hex'), clock);
    this.#grants = grants;
    const service: Service = SERVICES[role]({
      environment,
      host,
      slots,
      grants,
      router: this.#router,
    });
    this.#recalls = new JournalRecalls(this.#router);
    this.#reader = new Reader(environment, this.#router, grants);
    this.#load = new LoadMeter(clock, (...shard) => service.entriesIn?.(...shard) ?? null);
    this.#reportVersions = new ReportVersions(environment.randomBytes(9).toString('base64'));
    this.#routes = byName([...service.routes, ...inspectionRoutes(role, host, slots)]);
    this.#procedures = byName([...this.#controlHandlers(), ...this.replica.handlers]);
    this.#acceptor = new Acceptor({
      environment,
      gate: this.#gate,
      member,
      logger,
      goesAhead: (operation, claims) => STATUS_CALLS.has(operation) && isUnconfined(claims),
      handle: (...request) => this.#handle(...request),
    });
    this.replica.start();
    const housekeeping = new Housekeeping(host, slots, service);
    this.#timers = [
      every(clock, TICK_MS, () => {
        housekeeping.sweepDue(this.replica.tick());
        this.#reader.leases.pruneIfDue();
        this.#load.tick(TICK_MS, this.#acceptor.admissionQueue.delayMs);
      }),
      every(clock, REVIEW_MS, () => this.#acceptor.review()),
      this.#repeat(PATROL_MS, () => housekeeping.patrol()),
      every(clock, HEARTBEAT_MS, () => host.peers.tick()),
      this.#repeat(HEARTBEAT_MS, async () => {
        this.#disk = await measureRoom(options, store);
      }),
      this.#repeat(options.scrubIntervalMs ?? DEFAULT_SCRUB_INTERVAL_MS, () =>
        housekeeping.scrubAll(),
      ),
    ];
    if (role === 'osd') {
      const compaction = new SegmentCompaction(host, () =>
        measureDisk(options.disk, options.reserveBytes),
      );
      this.#timers.push(this.#repeat(COMPACTION_MS, () => compaction.run()));
    }
  }

  get address(): string {
    return this.#listener?.address ?? this.#options.listen;
  }

  /** Connections that this keyring would not let in are closed. */
  useKeyring(keyring: Keyring): void {
    Object.assign(this.#keys, keysOf(keyring));
    this.#grants.use(Buffer.from(keyring.grantKey, 'hex'));
    this.#gate.use(keyring);
    this.#acceptor.review();
  }

  report(): Report {
    const { tables, slots, host } = this.replica;
    return {
      member: host.member,
      role: this.#options.role,
      pid: process.pid,
      cluster: Object.values(tables)[0]?.cluster ?? null,
      versions: versionsOf(tables),
      keyring: this.#keys.fingerprint,
      keyRecords: this.#keyRecords.fingerprint,
      stopping: this.#stopping,
      disk: this.#disk,
      unreachable: host.peers.unreachable(),
      load: this.#load.report(),
      history: reportHistory(slots.serving()),
      levels: {
        supported: this.#levels.supported,
        recorded: this.#options.disk.level,
        feature: featureLevelOf(tables[this.#options.role]),
      },
      ...slots.report(),
    };
  }

  /** Gives the operator a moment to hand our slots over, then stops with everything flushed. */
  async stop(): Promise<void> {
    const { clock } = this.#options.environment;
    const deadline = clock.monotonicMs() + MAX_HANDOVER_MS;
    const mayWait = (): boolean =>
      clock.monotonicMs() < Math.min(deadline, this.#watchedAt + OPERATOR_SILENCE_MS);
    this.#stopping = true;
    while (this.replica.sharesSlots() && mayWait()) await sleep(clock, TICK_MS / 5);
    // A successor that hears that we know of it need not wait out our lease.
    const { peers } = this.replica.host;
    const recalled = Promise.all([this.replica.endLeases(), this.#reader.leases.close()]);
    const farewell = recalled.then(() => peers.announce()).then(() => true);
    if (await Promise.race([farewell, sleep(clock, MAX_FAREWELL_MS)])) this.#pool.depart();
    this.halt();
    await this.replica.host.store.flush();
  }

  /** Stops answering at once. */
  halt(): void {
    for (const cancel of this.#timers) cancel();
    this.#listener?.close();
    this.#acceptor.close();
    this.replica.close();
    this.replica.host.store.segments.close();
    this.#router.close();
    this.#pool.close();
  }

  /** A run that takes longer than the period is not started a second time. */
  #repeat(periodMs: number, task: () => Promise<void>): Cancel {
    let running = false;
    return every(this.#options.environment.clock, periodMs, () => {
      if (running) return;
      running = true;
      task()
        .catch((error) =>
          this.#options.logger.warn({ reason: messageOf(error) }, 'a periodic task failed'),
        )
        .finally(() => {
          running = false;
        });
    });
  }

  async #install(tables: Table[]): Promise<void> {
    const stored = this.replica.host.store.tables;
    // Another cluster's tables are refused below, and must leave no mark on the volume.
    const cluster = Object.values(stored)[0]?.cluster;
    const own = tables.filter((table) => table.cluster === (cluster ?? table.cluster));
    await this.#levels.record(own).catch((error) => {
      if (error instanceof TooOld) {
        this.halt();
        this.#options.failed(error);
      }
      throw error;
    });
    await this.replica.install(tables.map((table) => withLevelsKept(table, stored)));
  }

  #controlHandlers(): Handler<Claims>[] {
    const { replica } = this;
    return [
      handler(control.newerTables, (_, known) =>
        tablesNewerThan(replica.tables, { ...versionsOf({}), ...known }).map(packTable),
      ),
      handler(control.install, (_, tables) => this.#install(tables.map(parseTable))),
      handler(control.capacity, () => this.#disk),
      handler(control.exchangeKeyRecords, (claims, records) =>
        this.#keyRecords.exchange(records, claims),
      ),
      handler(control.report, (claims, knownVersion) => {
        if (claims.kind === 'cluster')
          this.#watchedAt = this.#options.environment.clock.monotonicMs();
        return this.#reportVersions.stamp(this.report(), knownVersion);
      }),
    ];
  }

  async #handle(name: string, body: unknown, peer: Peer): Promise<unknown> {
    const route = this.#routes.get(name);
    if (route) return this.#serve(route, body, peer);
    const { claims } = peer;
    const known = this.#procedures.get(name);
    const isClient = claims.kind !== 'cluster';
    if (!known || (isClient && known.definition.kind === 'peer'))
      throw new DirPathError(
        'ENOSYS',
        `no operation ${JSON.stringify(name)}${isClient ? ' for this key' : ''}`,
      );
    checkKey(known.definition.kind, claims);
    return known.handle(claims, parseArgs(known.definition, body));
  }

  async #serve(route: Route, body: unknown, peer: Peer): Promise<unknown> {
    const { environment, observe, logger, role } = this.#options;
    const { tables, slots, host } = this.replica;
    const startedAt = environment.clock.monotonicMs();
    let outcome = 'ok';
    try {
      return await dispatch(route, body, peer, {
        member: host.member,
        table: tables[role],
        slots,
        leases: host.leases,
        reader: this.#reader,
        load: this.#load,
      });
    } catch (error) {
      outcome = error instanceof DirPathError ? error.code : 'EIO';
      if (error instanceof Delegated) this.#recalls.send(error);
      if (!(error instanceof DirPathError))
        logger.error({ err: error, operation: route.definition.name }, 'a request failed');
      // Another slot was out of reach. That is our trouble, and the caller should keep trying.
      if (outcome === 'ETIMEDOUT' || outcome === 'ESHUTDOWN')
        throw new DirPathError('EAGAIN', messageOf(error));
      throw error;
    } finally {
      const { name, waits } = route.definition;
      observe?.(name, outcome, waits ? 0 : environment.clock.monotonicMs() - startedAt);
    }
  }
}
