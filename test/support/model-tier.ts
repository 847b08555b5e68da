import type { Damage, Report } from '../../core/cluster/report.ts';
import { holdersOf, inSyncOf, parseTable, type Table } from '../../core/cluster/table.ts';
import type { Server, TierObservation, TierSpec } from '../../operator/plan/observation.ts';
import { planTier } from '../../operator/plan/table/tier.ts';

export interface ModelServer extends Server {
  member: string;
  /**
   * A quiet server has not answered for a moment; a dead one for long enough to be declared down.
   */
  state: 'up' | 'stopping' | 'quiet' | 'dead';
  full: boolean;
  cutOff: string[];
  damaged: Damage[];
  /** The slots of which it has every write. */
  complete: Set<number>;
  leftovers: Map<number, number>;
}

const MAX_TABLES = 300;

/**
 * One tier whose servers do at once what the table says, and take a write in every slot that
 * serves.
 */
export class ModelTier {
  readonly spec: TierSpec;
  readonly servers: ModelServer[] = [];
  readonly history: Table[] = [];
  wallMs = 0;
  /** While set, no joining copy gets verified. */
  slowJoins = false;
  #volumes = 0;

  constructor(spec: Partial<TierSpec>, servers: number | Partial<Server>[]) {
    const copies = spec.copies ?? 2;
    const defaults = {
      cluster: 'c',
      slots: 1024,
      moveBytesPerSecond: 1,
      repairAfterMs: 60_000,
      acceptLoss: [],
    };
    this.spec = { ...defaults, tier: 'mds', copies, minCopies: Math.max(1, copies - 1), ...spec };
    for (const server of typeof servers === 'number'
      ? Array.from({ length: servers }, () => ({}))
      : servers)
      this.add(server);
    this.settle();
  }

  get table(): Table {
    return this.history.at(-1) as Table;
  }

  server(index: number): ModelServer {
    return this.servers[index] as ModelServer;
  }

  add(settings: Partial<Server> = {}): ModelServer {
    const name = `mds-${this.servers.length}`;
    const endpoint = { address: `${name}:7400`, metricsUrl: `http://${name}:7401/metrics` };
    const server = {
      name,
      role: 'mds',
      pool: 'p',
      weight: 1,
      wanted: true,
      endpoint,
      domain: name,
      ...settings,
    } as const;
    this.servers.push({ ...server, ...this.emptyVolume() });
    return this.server(this.servers.length - 1);
  }

  emptyVolume(): Omit<ModelServer, keyof Server> {
    const member = `m${this.#volumes++}`;
    return {
      member,
      state: 'up',
      full: false,
      cutOff: [],
      damaged: [],
      complete: new Set(),
      leftovers: new Map(),
    };
  }

  observe(): TierObservation {
    const { spec, servers, wallMs } = this;
    const answers = ({ state }: ModelServer): boolean => state === 'up' || state === 'stopping';
    const working = new Set(servers.filter(answers).map(({ member }) => member));
    const sight = (server: ModelServer) => ({
      report: this.#report(server, working),
      answering: answers(server),
      cutOff: server.cutOff,
    });
    const sightings = new Map(servers.map((server) => [server.name, sight(server)]));
    const silent = new Set(
      servers.filter(({ state }) => state === 'dead').map(({ member }) => member),
    );
    return { spec, table: this.history.at(-1), servers, sightings, silent, wallMs };
  }

  /** False if the planner changed nothing. */
  step(): boolean {
    const plan = planTier(this.observe());
    if (!plan) return false;
    this.history.push(parseTable(plan.table));
    for (const [number, slot] of plan.table.slots.entries()) {
      for (const server of this.servers) {
        const first = plan.table.version === 1 || slot.acceptLoss;
        if (first && inSyncOf(slot).includes(server.member)) server.complete.add(number);
        if (holdersOf(slot).includes(server.member)) server.leftovers.delete(number);
        else if (server.complete.delete(number)) server.leftovers.set(number, plan.table.version);
      }
    }
    return true;
  }

  /** The tables written until the planner had nothing left to do. */
  settle(): Table[] {
    const from = this.history.length;
    while (this.step())
      if (this.history.length - from > MAX_TABLES) throw new Error('the planner does not converge');
    return this.history.slice(from);
  }

  primariesOf({ member }: ModelServer): number {
    return this.table.slots.filter((slot) => slot.primary === member).length;
  }

  slotsOf({ member }: ModelServer): number[] {
    return this.table.slots.flatMap((slot, number) =>
      holdersOf(slot).includes(member) ? [number] : [],
    );
  }

  #report(server: ModelServer, working: Set<string>): Report {
    const table = this.history.at(-1);
    const primaries = (table?.slots ?? []).flatMap((slot, number) => {
      if (slot.primary !== server.member) return [];
      const serving = holdersOf(slot).every((id) => working.has(id) && !server.cutOff.includes(id));
      const verified = serving && !this.slowJoins ? slot.joining : [];
      for (const id of verified)
        this.servers.find(({ member }) => member === id)?.complete.add(number);
      return [{ slot: number, epoch: slot.epoch, serving, verified, entries: 0, bytes: 1000 }];
    });
    return {
      member: server.member,
      role: 'mds',
      pid: 1,
      cluster: table?.cluster ?? null,
      versions: { index: 0, mds: table?.version ?? 0, osd: 0 },
      stopping: server.state === 'stopping',
      disk: {
        totalBytes: 2e9,
        freeBytes: server.full ? 0 : 1e9,
        reserveBytes: 1e6,
        full: server.full,
      },
      unreachable: server.cutOff,
      primaries,
      leftovers: [...server.leftovers].map(([slot, sequence]) => ({ slot, sequence })),
      damaged: server.damaged,
      entries: 0,
      bytes: 0,
      load: { requestsPerSecond: 0, queueDelayMs: 0, slots: [], shards: [] },
    };
  }
}
