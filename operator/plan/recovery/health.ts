import { levelsOf } from '../../../core/cluster/feature-level.ts';
import { holdersOf, inSyncOf, type Member, type Table } from '../../../core/cluster/table.ts';
import { countOf, type Finding, listOf, type Reason } from '../findings.ts';
import type { Server, TierObservation } from '../observation.ts';
import { placeOf } from '../placement/layout.ts';
import { Roster } from '../placement/membership.ts';
import { damageOf } from './failover.ts';
import { strandedSlots } from './loss.ts';

export interface TierHealth {
  findings: Finding[];
  /** The members that slots without a good copy wait for. */
  awaited: Member[];
  /** The servers that are kept out of all slots, since they lack the cluster's feature level. */
  tooOld: string[];
  /** Every slot is served, in its current epoch. */
  serving: boolean;
  slots: { unavailable: number; short: number; moving: number };
}

type Note = (reason: Reason, message: string) => void;

function checkMembers(
  { spec, servers, sightings }: TierObservation,
  table: Table,
  roster: Roster,
  note: Note,
): void {
  const { tier, copies } = spec;
  const own = servers.filter(({ role }) => role === tier);
  const wanted = own.filter((server) => server.wanted).length;
  const unwanted = listOf(own.filter((server) => !server.wanted).map(({ name }) => name));
  const tooFew = `${countOf(wanted, `${tier} server`)} cannot hold ${copies} copies; raise replicas or lower copies`;
  if (wanted < copies && unwanted) note('CannotDrain', `${unwanted} cannot drain: ${tooFew}`);
  else if (wanted < copies) note('TooFewMembers', tooFew);
  else if (unwanted)
    note('Draining', `${unwanted} will be removed once other servers have taken the slots`);

  for (const { name } of own) {
    const { report, answering } = sightings.get(name) ?? {};
    if (!report || !answering) continue;
    if (report.cluster !== null && report.cluster !== table.cluster) {
      note(
        'ForeignVolume',
        `the volume of ${name} belongs to another cluster; delete it if it is no longer needed`,
      );
    } else if (roster.member(report.member) && roster.nameOf(report.member) !== name) {
      note(
        'ForeignVolume',
        `the volume of ${name} is a copy of that of ${roster.nameOf(report.member)}; delete it`,
      );
    }
    if (!report.disk.full) continue;
    const limit = `less than its reserve of ${report.disk.reserveBytes} bytes free`;
    note(
      'DiskFull',
      `${name} has ${limit} and refuses writes; delete files, enlarge its volume or add servers`,
    );
  }
}

function tooOldServers({ spec, servers, sightings }: TierObservation, roster: Roster): string[] {
  const isTooOld = ({ name, role }: Server): boolean => {
    const sighting = sightings.get(name);
    if (role !== spec.tier || !sighting?.answering) return false;
    const isKeptOut = (roster.member(sighting.report.member)?.state ?? 'down') === 'down';
    return isKeptOut && levelsOf(sighting.report).supported < roster.requiredLevel;
  };
  return servers.filter(isTooOld).map(({ name }) => name);
}

/** Zones are judged where the tier has several, and nodes otherwise. */
function checkDomains(table: Table, note: Note): void {
  const zoneOf = ({ domain }: Member): string => placeOf(domain).zone ?? domain;
  const zoned = new Set(table.members.map(zoneOf)).size > 1;
  const domains = new Map(
    table.members.map((member) => [member.id, zoned ? zoneOf(member) : member.domain]),
  );
  const shared = table.slots.filter((slot) => {
    const staying = inSyncOf(slot).filter((id) => id !== slot.leaving);
    return new Set(staying.map((id) => domains.get(id))).size < staying.length;
  });
  if (shared.length === 0) return;
  const remedy = `run ${table.tier} servers in ${table.copies} zones, or on as many nodes of one zone`;
  note(
    'DomainsShared',
    `copies of ${countOf(shared.length, `${table.tier} slot`)} share a failure domain; ${remedy}`,
  );
}

/** What is wrong with a tier that has a table. */
export function assessTier(observation: TierObservation, table: Table): TierHealth {
  const { tier, copies } = observation.spec;
  const roster = new Roster(observation);
  const findings: Finding[] = [];
  const note: Note = (reason, message) => findings.push({ reason, message, tier });
  const slotCount = (count: number): string => countOf(count, `${tier} slot`);

  const stranded = strandedSlots(roster, table.slots);
  const awaitedIds = new Set(stranded.flatMap(({ slot }) => inSyncOf(slot)));
  const awaited = table.members.filter(({ id }) => awaitedIds.has(id));
  const named = (members: Member[]): string =>
    listOf(members.map(({ name, id }) => `${name} (member ${id})`));
  const lost = stranded.filter(
    ({ slot }) => !inSyncOf(slot).some((id) => roster.answers(id)),
  ).length;
  if (lost > 0) {
    const remedy = `bring back ${named(awaited.filter(({ id }) => !roster.answers(id)))}, or give the data up with accept-loss`;
    note('SlotsUnavailable', `no in-sync copy of ${slotCount(lost)} is alive; ${remedy}`);
  }
  const damage = damageOf(roster, table.slots);
  for (const [number, members] of [...damage].slice(0, 1)) {
    const [[id, reason]] = [...members] as [[string, string]];
    const example = `slot ${number} on ${roster.nameOf(id)} (member ${id}): ${reason}`;
    const remedy =
      stranded.length > lost
        ? 'no good copy is left, so run fsck or accept-loss'
        : 'it will be refilled';
    note(
      'CopiesDamaged',
      `copies of ${slotCount(damage.size)} are damaged, such as ${example}; ${remedy}`,
    );
  }

  const withFewerThan = (least: number): number =>
    table.slots.filter((slot) => inSyncOf(slot).length < least).length;
  const belowMinimum = withFewerThan(table.minCopies);
  const short = withFewerThan(copies);
  if (belowMinimum > 0) {
    const remedy = 'bring servers back, add some or lower minCopies';
    note(
      'BelowMinCopies',
      `writes to ${slotCount(belowMinimum)} wait for ${table.minCopies} in-sync copies; ${remedy}`,
    );
  }
  if (short > 0) note('CopiesMissing', `copies of ${slotCount(short)} are missing`);
  const moving = table.slots.filter(
    (slot) => slot.joining.length > 0 || holdersOf(slot).length > copies,
  ).length;
  if (moving > 0) note('Moving', `moving ${slotCount(moving)}`);
  if (table.slots.length !== observation.spec.slots) {
    note(
      'SlotCountDiffers',
      `the volumes have ${slotCount(table.slots.length)}; apply a cluster with that in spec.slots.${tier}`,
    );
  }
  checkMembers(observation, table, roster, note);
  checkDomains(table, note);
  const tooOld = tooOldServers(observation, roster);
  if (tooOld.length > 0) {
    const remedy = `run a release that supports feature level ${roster.requiredLevel}`;
    note('ServersTooOld', `${listOf(tooOld)} cannot join; ${remedy}`);
  }

  const serving = table.slots.every(
    (slot, number) =>
      roster.primaryReport(number, slot)?.serving &&
      holdersOf(slot).every((id) => roster.isLive(id)),
  );
  return { findings, awaited, tooOld, serving, slots: { unavailable: lost, short, moving } };
}
