import { slotOfChunk } from '../../core/filesystem/placement.ts';
import { type FsckSource, readRows, type SlotName } from '../inspection/source.ts';
import { idInKey, idKey, prefixRange } from '../schema/keys.ts';
import { ALIAS_ROW, BLOB_ROW, SHARER_ROW } from '../schema/rows.ts';
import type { ChunkEvidence } from './evidence.ts';
import type { Finding } from './findings.ts';
import type { Repairer } from './repairer.ts';

export const osdOf = (source: FsckSource, chunk: number): SlotName => ({
  tier: 'osd',
  slot: slotOfChunk(chunk, source.table('osd').slots.length),
});

/** The chunks that read the bytes which were stored as this one. */
export async function sharersOf(source: FsckSource, original: number): Promise<number[]> {
  const marks = prefixRange(SHARER_ROW.tag + idKey(original));
  return (await readRows(source, osdOf(source, original), ...marks)).map(([key]) =>
    idInKey(key, 1),
  );
}

/**
 * An alias and its mark each say all that the other does, so either restores the other. A repair
 * only adds rows, and so can only keep bytes.
 */
export function judgeSharing(id: number, chunk: ChunkEvidence): Finding | undefined {
  const { live, aliasOf, sharerOf, isReleased, sharedBytes } = chunk;
  const original = aliasOf ?? sharerOf ?? id;
  const isSound = aliasOf === sharerOf && !(isReleased && live);
  if (isSound || sharedBytes === undefined) return undefined;
  const rows = [SHARER_ROW.row(original, id, null)];
  if (original !== id) rows.push(ALIAS_ROW.row(id, { original, size: sharedBytes }));
  async function repair(repairer: Repairer): Promise<boolean> {
    const at = osdOf(repairer.source, id);
    const key = BLOB_ROW.key(original);
    const [blob] = await readRows(repairer.source, at, ...prefixRange(key));
    // Marking an alias alone would say that the original has been deleted.
    const isUnmarked = (await sharersOf(repairer.source, original)).length === 0;
    const effects = isUnmarked ? [...rows, SHARER_ROW.row(original, original, null)] : rows;
    return blob !== undefined && repairer.repairRows(at, { expected: [blob], effects });
  }
  const message = `a record that it has the bytes of chunk ${original} is missing`;
  return { kind: 'wrong-sharing', subject: `chunk ${id}`, path: null, message, repair };
}
