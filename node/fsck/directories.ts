import { ROOT_DIRECTORY } from '../../core/filesystem/placement.ts';
import { shardsOf } from '../../core/filesystem/shards.ts';
import { NO_VOLUME } from '../../core/protocol/volume-operations.ts';
import { NEW_ROOT } from '../index/tree.ts';
import { type FsckSource, INDEX, readRow } from '../inspection/source.ts';
import { childKeyAt } from '../schema/key-parts.ts';
import type { Effect } from '../schema/keys.ts';
import type { RowKind } from '../schema/row-kind.ts';
import {
  CHILD_ROW,
  ENTRY_ROW,
  HEADER_ROW,
  PARENT_ROW,
  PLACED_ROW,
  QUOTA_ROW,
  ROOT_ROW,
  XATTR_ROW,
} from '../schema/rows.ts';
import type { DirectoryRow, Place } from '../schema/values.ts';
import type { DirectoryEvidence, Name } from './evidence.ts';
import type { DirectoryFinding, Finding } from './findings.ts';
import { type Paths, readDirectory } from './paths.ts';
import { mdsSlot, type Repairer } from './repairer.ts';
import { judgeShards, removeHeader, shardsByHeaders } from './shards.ts';

// Where the index and the entries disagree on a directory's place, the index is right: it decided
// every change.

/**
 * The index's rows change with every move, and a shard's header with every entry. The index's rows
 * come first.
 */
export async function directoryAnchors(source: FsckSource, id: number): Promise<Effect[]> {
  const place = await readRow(source, INDEX, PARENT_ROW.key(id));
  const key =
    id === ROOT_DIRECTORY ? ROOT_ROW.key() : place && childKeyAt(PARENT_ROW.decode(place));
  const row = key ? await readRow(source, INDEX, key) : null;
  const anchors: Effect[] = [[PARENT_ROW.key(id), place]];
  if (key) anchors.push([key, row]);
  const shards = row && CHILD_ROW.decode(row).shards;
  for (const { start, slot } of shardsOf({ id, shards }, source.table('mds').slots.length))
    anchors.push([
      HEADER_ROW.key(id, start),
      await readRow(source, mdsSlot(slot), HEADER_ROW.key(id, start)),
    ]);
  return anchors;
}

/** What its other rows still tell of a directory whose own row is lost. */
type Remains = Pick<DirectoryRow, 'id' | 'shards' | 'hasXattrs'> & { isVolume?: boolean };

const samePlace = (a: Place, b: Place): boolean => a.parent === b.parent && a.name.equals(b.name);
const placeOfName = ({ directory, name }: Name): Place => ({ parent: directory, name });
const nameAt = (id: number, { parent: directory, name }: Place): Name => ({
  directory,
  name,
  entry: { type: 'directory', id },
});

/**
 * Only below a directory that the index has, so that no cycle can form. `anchors` are its present
 * rows, if any.
 */
async function putInIndex(
  repairer: Repairer,
  remains: Remains,
  place: Place,
  anchors: Effect[],
): Promise<boolean> {
  const { id } = remains;
  const { parent } = place;
  const above = await readRow(repairer.source, INDEX, PARENT_ROW.key(parent));
  if (!above && parent !== ROOT_DIRECTORY) return false;
  const [, [listingKey, listed] = []] = anchors;
  const volume = remains.isVolume
    ? id
    : ((await readDirectory(repairer.source, parent))?.volume ?? NO_VOLUME);
  const row =
    listed ??
    CHILD_ROW.encode({
      ...remains,
      ...repairer.owner,
      mode: 0o700,
      ctimeNs: repairer.nowNs,
      volume,
    });
  return repairer.repairRows(INDEX, {
    expected: [...anchors, [PARENT_ROW.key(parent), above], [childKeyAt(place), null]],
    effects: [
      ...(listingKey ? [[listingKey, null] satisfies Effect] : []),
      PARENT_ROW.row(id, place),
      [childKeyAt(place), row],
    ],
    addedEntries: listed ? 0 : 1,
  });
}

async function moveToLostAndFound(
  repairer: Repairer,
  remains: Remains,
  anchors: Effect[],
): Promise<boolean> {
  const { id } = remains;
  const parent = await repairer.lostAndFound();
  if (parent === undefined || parent === id) return false;
  const place: Place = { parent, name: Buffer.from(`directory-${id}`) };
  return (
    (await putInIndex(repairer, remains, place, anchors)) && repairer.addName(nameAt(id, place))
  );
}

async function restoreEntry(
  repairer: Repairer,
  row: DirectoryRow,
  place: Place,
  anchors: Effect[],
): Promise<boolean> {
  const taken = await readRow(
    repairer.source,
    mdsSlot((await repairer.shardOf(place.parent, place.name)).slot),
    ENTRY_ROW.key(place.parent, place.name),
  );
  if (!taken && (await repairer.addName(nameAt(row.id, place)))) return true;
  // Another directory's entry in the way, or a parent without a header, has a repair of its own.
  const isFile = taken !== null && ENTRY_ROW.decode(taken).type !== 'directory';
  return (isFile || repairer.lastResort) && moveToLostAndFound(repairer, row, anchors);
}

function judgeIndex(
  id: number,
  { place, listings }: DirectoryEvidence,
  anchors: Effect[],
): DirectoryFinding | undefined {
  const kept = listings.find((listing) => place && samePlace(listing.place, place)) ?? listings[0];
  const surplus = listings.filter((listing) => listing !== kept);
  if (surplus.length === 0 && (kept && place ? samePlace(kept.place, place) : !kept && !place))
    return undefined;
  return {
    kind: 'wrong-index',
    message: 'the rows of the index disagree on its place',
    repair: (repairer) =>
      repairer.repairRows(INDEX, {
        expected: [
          ...anchors,
          ...listings.map(({ place, value }): Effect => [childKeyAt(place), value]),
        ],
        effects: [
          [PARENT_ROW.key(id), kept ? PARENT_ROW.encode(kept.place) : null],
          ...surplus.map(({ place }): Effect => [childKeyAt(place), null]),
        ],
      }),
  };
}

/**
 * The index's further rows about a directory follow from its own row. Only extended attributes lead
 * instead.
 */
function judgeMarks(
  id: number,
  row: DirectoryRow | undefined,
  marks: Set<string>,
  anchors: Effect[],
): DirectoryFinding | undefined {
  const effects: Effect[] = [];
  const expect = <Value>(kind: RowKind<[number], Value>, value: Value, wanted: boolean): void => {
    if (marks.has(kind.tag) !== wanted)
      effects.push([kind.key(id), wanted ? kind.encode(value) : null]);
  };
  const isVolume = id !== ROOT_DIRECTORY && row?.volume === id;
  expect(PLACED_ROW, null, Boolean(row?.shards));
  expect(QUOTA_ROW, Number.MAX_SAFE_INTEGER, isVolume);
  const [place, [listingKey] = []] = anchors as [Effect, Effect?];
  const hasXattrs = marks.has(XATTR_ROW.tag);
  if (!row) expect(XATTR_ROW, [], false);
  else if (row.hasXattrs !== hasXattrs)
    effects.push([listingKey as string, CHILD_ROW.encode({ ...row, hasXattrs })]);
  if (effects.length === 0) return undefined;
  const lacksQuota = isVolume && !marks.has(QUOTA_ROW.tag);
  const expected: Effect[] = lacksQuota ? [...anchors, [QUOTA_ROW.key(id), null]] : anchors;
  return {
    kind: 'wrong-index',
    message: lacksQuota
      ? 'its quota is lost; after a repair it has no limit'
      : 'the rows of the index disagree on its shards, quota or extended attributes',
    // Writing its place again ends the leases on it.
    repair: (repairer) => repairer.repairRows(INDEX, { expected, effects: [place, ...effects] }),
  };
}

function dangling(name: Name, message: string): DirectoryFinding {
  return {
    kind: 'dangling-entry',
    at: placeOfName(name),
    message,
    repair: (repairer) => repairer.removeName(name),
  };
}

function judgeUnindexed(
  id: number,
  directory: DirectoryEvidence,
  index: Effect[],
  slotCount: number,
): (DirectoryFinding | undefined)[] {
  const { names, headers, marks } = directory;
  const entries = directory.entries.length;
  if (headers.length === 0 && entries === 0) {
    const ofNames = names.map((name) =>
      dangling(name, 'the directory is lost, and only this name is left'),
    );
    return [...ofNames, judgeMarks(id, undefined, marks, index)];
  }
  const [name] = names;
  if (!name && entries === 0) {
    const repair = async (repairer: Repairer): Promise<boolean> =>
      (await Promise.all(headers.map((header) => removeHeader(repairer, id, header)))).includes(
        true,
      );
    return [
      {
        kind: 'orphan-directory',
        message: 'it has no name and is empty; a repair removes it',
        repair,
      },
    ];
  }
  const shards = shardsByHeaders(id, headers, slotCount);
  const remains: Remains = {
    id,
    shards,
    hasXattrs: marks.has(XATTR_ROW.tag),
    isVolume: marks.has(QUOTA_ROW.tag),
  };
  const fate = name
    ? 'a repair puts it back with mode 700'
    : `a repair makes it /lost+found/directory-${id}`;
  return [
    {
      kind: 'orphan-directory',
      message: `it has ${entries} entries, but the index has lost it, with its owner and mode; ${fate}`,
      repair: async (repairer) =>
        (name !== undefined && (await putInIndex(repairer, remains, placeOfName(name), index))) ||
        ((!name || repairer.lastResort) && moveToLostAndFound(repairer, remains, index)),
    },
  ];
}

function judge(
  id: number,
  directory: DirectoryEvidence,
  anchors: Effect[],
  slotCount: number,
): (DirectoryFinding | undefined)[] {
  const index = anchors.filter(([key]) => key[0] !== HEADER_ROW.tag);
  const { place, names } = directory;
  const ofIndex = judgeIndex(id, directory, index);
  if (ofIndex) return [ofIndex];
  if (!place && id !== ROOT_DIRECTORY) return judgeUnindexed(id, directory, index, slotCount);
  const [, [, stored] = []] = index;
  const row = stored ? CHILD_ROW.decode(stored) : NEW_ROOT;
  const stale = names.filter((name) => !place || !samePlace(placeOfName(name), place));
  const findings = [
    judgeMarks(id, row, directory.marks, index),
    ...judgeShards(row, directory, slotCount),
    ...stale.map((name) => dangling(name, 'the directory of this name has moved elsewhere')),
  ];
  if (place && stale.length === names.length) {
    const repair = (repairer: Repairer): Promise<boolean> =>
      restoreEntry(repairer, row, place, index);
    findings.push({ kind: 'missing-entry', message: 'its parent does not list it', repair });
  }
  return findings;
}

export function bestPlace({ place, listings, names }: DirectoryEvidence): Place | undefined {
  return place ?? listings[0]?.place ?? (names[0] && placeOfName(names[0]));
}

export async function judgeDirectory(
  id: number,
  directory: DirectoryEvidence,
  anchors: Effect[],
  paths: Paths,
  slotCount: number,
): Promise<Finding[]> {
  const findings: Finding[] = [];
  for (const found of judge(id, directory, anchors, slotCount)) {
    if (!found) continue;
    const { at = bestPlace(directory), part, ...finding } = found;
    const path = at ? await paths.of(at.parent, at.name) : id === ROOT_DIRECTORY ? '/' : null;
    findings.push({
      ...finding,
      subject: part ? `directory ${id}, ${part}` : `directory ${id}`,
      path,
    });
  }
  return findings;
}
