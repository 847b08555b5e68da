import { hashName } from '../../core/filesystem/placement.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { idKey } from '../schema/keys.ts';
import { CHILD_ROW, PARENT_ROW } from '../schema/rows.ts';
import type { DirectoryRow, Place } from '../schema/values.ts';
import { holderOfRow } from './delegated-rows.ts';

/** For each directory that may be delegated, this many are looked at. */
const LOOKED_AT = 16;

/**
 * The free directories that a removal will come to, in the order of its listings: the named one with
 * all below it, then those after it, and on upwards through what the session has already. It goes
 * below those too, but not below what it leaves out.
 */
export function chooseAhead(
  batch: WriteBatch,
  { parent, name, limit }: { parent: number; name: Buffer; limit: number },
  isFree: (row: DirectoryRow) => boolean,
): DirectoryRow[] {
  const chosen: DirectoryRow[] = [];
  let looksLeft = LOOKED_AT * limit;
  const isOwn = (id: number): boolean => holderOfRow(batch, id) === batch.journal;
  const goesOn = (): boolean => chosen.length < limit && looksLeft > 0;

  const visitChildren = (id: number, afterHash = -1): void => {
    const prefix = idKey(id);
    const children = batch.first(CHILD_ROW, looksLeft, prefix);
    looksLeft -= children.length;
    const nameAt = CHILD_ROW.tag.length + prefix.length;
    const later = children
      .map(({ key, value }) => ({
        row: value,
        hash: hashName(Buffer.from(key.slice(nameAt), 'latin1')),
      }))
      .filter(({ hash }) => hash > afterHash)
      .sort((a, b) => a.hash - b.hash);
    for (const { row } of later) if (chosen.length < limit) visit(row);
  };
  const visit = (row: DirectoryRow): boolean => {
    if (!isOwn(row.id)) {
      if (!isFree(row)) return false;
      chosen.push(row);
    }
    if (goesOn()) visitChildren(row.id);
    return true;
  };

  const named = batch.get(CHILD_ROW, parent, name);
  let at: Place | undefined = named && visit(named) ? { parent, name } : undefined;
  while (at && goesOn()) {
    visitChildren(at.parent, hashName(at.name));
    at = isOwn(at.parent) ? batch.get(PARENT_ROW, at.parent) : undefined;
  }
  return chosen;
}
