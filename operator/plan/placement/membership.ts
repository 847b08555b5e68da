import { featureLevelOf, levelsOf, requiredLevelOf } from '../../../core/cluster/feature-level.ts';
import type { PrimaryReport, Report } from '../../../core/cluster/report.ts';
import type { Member, Slot } from '../../../core/cluster/table.ts';
import { MiB } from '../../../core/limits.ts';
import type { Server, Sighting, TierObservation } from '../observation.ts';

/** A returning member is taken out again before catching up can use up the last of its disk. */
const CATCH_UP_FLOOR_BYTES = 64 * MiB;

/**
 * The members of one tier as they are now: the table's list, brought up to date from servers and
 * their reports.
 */
export class Roster {
  readonly members: Member[];
  readonly #observation: TierObservation;
  readonly #servers: Map<string, Server>;
  readonly #byId: Map<string, Member>;
  readonly #seen = new Map<string, { server: Server; sighting: Sighting }>();
  readonly #primaries = new Map<string, Map<number, PrimaryReport>>();

  constructor(observation: TierObservation) {
    const { spec, table, servers } = observation;
    this.#observation = observation;
    this.#servers = new Map(
      servers.filter(({ role }) => role === spec.tier).map((server) => [server.name, server]),
    );
    const listed = new Map(table?.members.map((member) => [member.id, member]));
    for (const server of this.#servers.values()) this.#identify(server, listed);

    this.members = [...listed.values()].map((member) => this.#refresh(member));
    for (const [id, { server, sighting }] of this.#seen) {
      const { name, pool, weight, endpoint, domain } = server;
      if (
        listed.has(id) ||
        !server.wanted ||
        !sighting.answering ||
        levelsOf(sighting.report).recorded < this.requiredLevel ||
        !endpoint ||
        domain === undefined
      )
        continue;
      this.members.push({ id, name, pool, ...endpoint, weight, domain, state: 'active' });
    }
    this.#byId = new Map(this.members.map((member) => [member.id, member]));
  }

  /**
   * A server joins only once it has recorded this level. The members of a first table learn the
   * required level from that table, so they are held only to the level that is in use.
   */
  get requiredLevel(): number {
    const { table, levels } = this.#observation;
    if (!levels) return requiredLevelOf(table);
    return table ? levels.required : levels.feature;
  }

  /** Only an operator that knew nothing of levels can have admitted such a member. */
  #isTooOld(id: string): boolean {
    const { table, levels } = this.#observation;
    const report = this.reportOf(id);
    const level = levels?.feature ?? featureLevelOf(table);
    return report !== undefined && levelsOf(report).supported < level;
  }

  member(id: string): Member | undefined {
    return this.#byId.get(id);
  }

  nameOf(id: string): string {
    return this.member(id)?.name ?? id;
  }

  reportOf(id: string): Report | undefined {
    return this.#seen.get(id)?.sighting.report;
  }

  answers(id: string): boolean {
    return this.#seen.get(id)?.sighting.answering ?? false;
  }

  /** It can be relied on to hold a slot from now on. */
  isLive(id: string): boolean {
    return this.answers(id) && !this.isGone(id);
  }

  /**
   * It must be taken out of its slots. A member that was only briefly silent is neither live nor
   * gone.
   */
  isGone(id: string): boolean {
    return this.member(id)?.state === 'down' || this.reportOf(id)?.stopping === true;
  }

  /**
   * A full member may return to its own slots: only there does it hear of the deletes that give it
   * room again.
   */
  hasRoom(id: string, { returns }: { returns: boolean }): boolean {
    const disk = this.reportOf(id)?.disk;
    return (
      !disk?.full ||
      (returns && disk.freeBytes >= Math.min(CATCH_UP_FLOOR_BYTES, disk.reserveBytes / 2))
    );
  }

  /** Its server now runs on another volume. */
  isReplaced(id: string): boolean {
    const name = this.member(id)?.name;
    return name !== undefined && this.#hasOtherVolume(id, name);
  }

  hasServer(id: string): boolean {
    return this.#servers.has(this.nameOf(id)) && !this.isReplaced(id);
  }

  areCutOff(one: string, other: string): boolean {
    const misses = (from: string, to: string): boolean =>
      this.#seen.get(from)?.sighting.cutOff.includes(to) ?? false;
    return misses(one, other) || misses(other, one);
  }

  /** What the slot's primary says of it. Reports from other epochs mean nothing. */
  primaryReport(number: number, slot: Slot): PrimaryReport | undefined {
    const report = this.#primaries.get(slot.primary)?.get(number);
    return report?.epoch === slot.epoch ? report : undefined;
  }

  #identify(server: Server, listed: Map<string, Member>): void {
    const { spec, table, sightings } = this.#observation;
    const sighting = sightings.get(server.name);
    if (sighting?.report.role !== spec.tier) return;
    const { member, cluster, primaries } = sighting.report;
    if (cluster !== null && cluster !== (table?.cluster ?? spec.cluster)) return;
    // Two servers show one id after a volume was copied or an address reused. The table's name
    // decides.
    if (this.#seen.has(member) && listed.get(member)?.name !== server.name) return;
    this.#seen.set(member, { server, sighting });
    this.#primaries.set(member, new Map(primaries.map((report) => [report.slot, report])));
  }

  #hasOtherVolume(id: string, name: string): boolean {
    return (
      !this.answers(id) &&
      [...this.#seen].some(([other, { server }]) => other !== id && server.name === name)
    );
  }

  #refresh(member: Member): Member {
    const { id, downSince, tilt, ...before } = member;
    const { silent, wallMs } = this.#observation;
    const replaced = this.#hasOtherVolume(id, member.name);
    const server = replaced
      ? undefined
      : (this.#seen.get(id)?.server ?? this.#servers.get(member.name));
    const now: Member = {
      id,
      ...before,
      // An address is taken over only once the member has answered there.
      ...(server &&
        this.answers(id) && { name: server.name, pool: server.pool, ...server.endpoint }),
      weight: server?.wanted ? server.weight : 0,
      ...(server?.wanted && tilt && { tilt }),
      domain: server?.domain ?? member.domain,
      state: server?.wanted ? 'active' : 'draining',
    };
    const down = !this.answers(id) && (replaced || silent.has(id) || member.state === 'down');
    return down || this.#isTooOld(id)
      ? { ...now, state: 'down', downSince: downSince ?? new Date(wallMs).toISOString() }
      : now;
  }
}
