import type { LoadReport, PrimaryReport, Report } from '../../../core/cluster/report.ts';
import type { Member, Table } from '../../../core/cluster/table.ts';
import { invariant } from '../../../core/errors.ts';
import { clusterSpecSchema } from '../../../operator/api/resources.ts';
import type { Server, Sighting, TierObservation } from '../../../operator/plan/observation.ts';
import { type LoadSample, withSample } from '../../../operator/plan/samples.ts';
import { planTier } from '../../../operator/plan/table/tier.ts';
import type { Setting } from '../../model/strategy.ts';

const DEFAULTS = clusterSpecSchema.parse({});
export const BALANCER = DEFAULTS.balancer;

const IDLE: LoadReport = { requestsPerSecond: 0, queueDelayMs: 0, slots: [], shards: [] };
const DISK = { totalBytes: 2 ** 50, freeBytes: 2 ** 50, reserveBytes: 0, full: false };
/** A slot takes a few tables to move, and some always move at once. */
const MAX_TABLES_PER_SLOT = 64;

type Machine = Pick<Member, 'id' | 'name' | 'pool' | 'weight' | 'domain'>;

/** The operator's own planner, over servers that do at once what its tables say. */
export class Tier {
  table!: Table;
  /** The number of each slot's primary. */
  primaries: number[] = [];
  /** By directory id: the numbers of its readers. */
  readers = new Map<number, number[]>();
  samples: LoadSample[] = [];
  readonly #slots: number;
  readonly #copies: number;
  #machines: Machine[];
  #wanted = 0;
  #loads: LoadReport[] = [];
  /** Starts after the last cooldown of a running cluster. */
  #wallMs = 0;
  #lastMs = 0;

  constructor({ servers, slots, copies, origin }: Setting) {
    this.#slots = slots;
    this.#copies = copies;
    this.#machines = [...(origin?.table.members ?? [])];
    if (origin) {
      // Simulated servers report no feature level, and could not join a table that requires one.
      const { readers, requiredLevel, featureLevel, ...table } = origin.table;
      this.#wanted = table.members.length;
      this.#wallMs = Math.max(
        ...table.slots.map(({ balancedAt }) => Date.parse(balancedAt ?? '') || 0),
      );
      this.#wallMs += BALANCER.cooldownSeconds * 1000;
      this.#adopt(table);
    }
    if (servers !== this.#wanted) this.resize(servers);
  }

  resize(servers: number): void {
    const { pool = 'mds', weight = 1 } = this.#machines.at(-1) ?? {};
    for (let number = this.#machines.length; number < servers; number++) {
      const name = `simulated-${number}`;
      this.#machines.push({ id: name, name, pool, weight, domain: name });
    }
    this.#wanted = servers;
    this.#loads = [];
    this.samples = [];
    this.#wallMs += BALANCER.cooldownSeconds * 1000;
    this.#settle();
    invariant(
      Math.max(...this.primaries) < servers,
      'the planner drains a server that is not wanted',
    );
    this.#machines = this.#machines.slice(0, servers);
    this.#settle();
  }

  /**
   * Shows the planner each server's load, and carries out what it decides. Returns what the servers
   * reported.
   */
  observe(loads: LoadReport[], nowMs: number): Report[] {
    this.#wallMs += nowMs - this.#lastMs;
    this.#lastMs = nowMs;
    this.#loads = loads;
    const reports = this.#reports();
    this.samples = withSample(this.samples, reports, this.#wallMs, BALANCER);
    // Readers are chosen anew with each table, so only moves are followed to their end.
    if (this.#step())
      this.#settle(() => this.table.slots.some(({ leaving }) => leaving !== undefined));
    return reports;
  }

  #settle(goesOn = (): boolean => true): void {
    for (let tables = 0; goesOn() && this.#step(); tables++)
      invariant(tables < MAX_TABLES_PER_SLOT * this.#slots, 'the planner comes to rest');
  }

  #step(): boolean {
    const plan = planTier(this.#observation());
    if (plan) this.#adopt(plan.table);
    return plan !== undefined;
  }

  #adopt(table: Table): void {
    const numbers = new Map(this.#machines.map(({ id }, number) => [id, number]));
    const numberOf = (id: string): number => numbers.get(id) as number;
    this.table = table;
    this.primaries = table.slots.map(({ primary }) => numberOf(primary));
    this.readers = new Map(
      table.readers?.map(({ directory, members }) => [directory, members.map(numberOf)]),
    );
  }

  #observation(): TierObservation {
    const copies = Math.min(this.#copies, this.#wanted);
    const servers = this.#machines.map(({ name, pool, weight, domain }, number): Server => {
      const endpoint = { address: name, metricsUrl: name };
      return { name, role: 'mds', pool, weight, domain, endpoint, wanted: number < this.#wanted };
    });
    const sightings = this.#reports().map((report, number): [string, Sighting] => [
      (servers[number] as Server).name,
      { report, answering: true, cutOff: [] },
    ]);
    return {
      spec: {
        cluster: 'simulated',
        tier: 'mds',
        slots: this.#slots,
        copies,
        minCopies: 1,
        moveBytesPerSecond: DEFAULTS.moveBytesPerSecond,
        repairAfterMs: 0,
        acceptLoss: [],
        balancer: BALANCER,
      },
      table: this.table,
      servers,
      sightings: new Map(sightings),
      silent: new Set(),
      samples: this.samples,
      wallMs: this.#wallMs,
    };
  }

  #reports(): Report[] {
    const table: Table | undefined = this.table;
    const led = this.#machines.map((): PrimaryReport[] => []);
    for (const [slot, { epoch, joining }] of table?.slots.entries() ?? [])
      led[this.primaries[slot] as number]?.push({
        slot,
        epoch,
        serving: true,
        verified: joining,
        entries: 0,
        bytes: 0,
      });
    return this.#machines.map(({ id }, number) => ({
      member: id,
      role: 'mds',
      pid: 0,
      cluster: table?.cluster ?? null,
      versions: { index: 0, mds: table?.version ?? 0, osd: 0 },
      stopping: false,
      disk: DISK,
      unreachable: [],
      fills: [],
      primaries: led[number] ?? [],
      leftovers: [],
      damaged: [],
      entries: 0,
      bytes: 0,
      load: this.#loads[number] ?? IDLE,
    }));
  }
}
