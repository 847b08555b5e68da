import { SESSION_LEASE_MS } from '../../../core/protocol/session-operations.ts';
import { forEachSlot, INDEX, readRows } from '../../../node/inspection/source.ts';
import { KEY_END } from '../../../node/schema/keys.ts';
import {
  DELEGATED_DIRECTORY_ROW,
  DELEGATION_ROW,
  FILE_ROW,
  JOURNAL_DIRECTORY_ROW,
  JOURNAL_ROW,
  LOCK_ROW,
  OPEN_ROW,
  SESSION_RESOURCE_ROW,
  TRASH_ROW,
} from '../../../node/schema/rows.ts';
import type { Session, SimulatedCluster } from '../cluster/cluster.ts';
import { hasten } from '../cluster/hasten.ts';

const STEP_MS = 6000;
/** A session's lease, the trash, and the difference between two wall clocks. */
const LIMIT_MS = 6 * SESSION_LEASE_MS;

/**
 * Once no client renews a session, the servers soon keep no lock, open file, upload or nameless
 * file for any.
 */
export async function checkLeftovers(cluster: SimulatedCluster, inspector: Session): Promise<void> {
  for (let waitedMs = 0; ; waitedMs += STEP_MS) {
    await hasten(cluster, STEP_MS);
    const left: string[] = [];
    await forEachSlot(
      inspector.cluster,
      async (at) => {
        for (const [key, value] of await readRows(inspector.cluster, at, '', KEY_END)) {
          const tag = key.charAt(0);
          const isNameless = tag === FILE_ROW.tag && FILE_ROW.decode(value).nlink === 0;
          if (
            isNameless ||
            [
              DELEGATION_ROW.tag,
              JOURNAL_ROW.tag,
              SESSION_RESOURCE_ROW.tag,
              LOCK_ROW.tag,
              OPEN_ROW.tag,
              TRASH_ROW.tag,
            ].includes(tag)
          )
            left.push(`${tag} in ${at.slot}`);
        }
      },
      ['mds'],
    );
    for (const { range } of [JOURNAL_ROW, DELEGATED_DIRECTORY_ROW, JOURNAL_DIRECTORY_ROW])
      for (const [key] of await readRows(inspector.cluster, INDEX, ...range))
        left.push(`${key[0]} in the index`);
    if (left.length === 0) return;
    if (waitedMs > LIMIT_MS) throw new Error(`the rows of ended sessions stay: ${left.join(', ')}`);
  }
}
