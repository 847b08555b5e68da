import { DirPathError } from '../../core/errors.ts';
import { ROOT_DIRECTORY } from '../../core/filesystem/placement.ts';
import {
  NO_VOLUME,
  reportUsage,
  setQuota,
  volumeUsage,
} from '../../core/protocol/volume-operations.ts';
import { QUOTA_ROW } from '../schema/rows.ts';
import type { DirectoryRow } from '../schema/values.ts';
import { type Route, route } from '../service/service.ts';
import type { Transaction } from '../transactions/transaction.ts';
import type { IndexParts } from './parts.ts';
import type { DirectoryTree } from './tree.ts';

/** What is in it already would never be counted. */
function makeVolume(transaction: Transaction, tree: DirectoryTree, row: DirectoryRow): void {
  if (row.volume !== NO_VOLUME || row.id === ROOT_DIRECTORY)
    throw new DirPathError('EINVAL', 'a volume is neither the root nor within another');
  for (const shard of tree.shardsOf(row.id)) {
    if (!transaction.read({ kind: 'emptiness', ...shard }))
      throw new DirPathError('ENOTEMPTY', 'only an empty directory can become a volume');
  }
  tree.update({ ...row, volume: row.id });
}

/** Limits are stored. Usage is only added up here, from what each MDS says twice a second. */
export function volumeRoutes(parts: IndexParts): Route[] {
  const byMember = new Map<
    string,
    { version: number; volumes: Map<number, [bytes: number, files: number]> }
  >();

  const totalOf = (volume: number): { usedBytes: number; files: number } => {
    const total = { usedBytes: 0, files: 0 };
    for (const { volumes } of byMember.values()) {
      const [bytes, files] = volumes.get(volume) ?? [0, 0];
      total.usedBytes += bytes;
      total.files += files;
    }
    return total;
  };

  return [
    route(setQuota, (call, { directory, limitBytes }) =>
      parts.coordinator.transact(call, (transaction) => {
        const tree = parts.tree(transaction.batch);
        const row = tree.find(directory);
        if (!row) throw new DirPathError('ENOENT');
        if (row.volume !== directory || directory === ROOT_DIRECTORY)
          makeVolume(transaction, tree, row);
        transaction.batch.put(QUOTA_ROW, directory, limitBytes);
        return null;
      }),
    ),

    route(volumeUsage, ({ claims, run }, { directory }) =>
      run((batch) => {
        const { volume } = parts.current(parts.tree(batch), claims, directory);
        const limitBytes = batch.get(QUOTA_ROW, volume);
        return limitBytes === undefined ? null : { limitBytes, ...totalOf(volume) };
      }),
    ),

    route(reportUsage, (call, { member, version, volumes }) =>
      call.run((batch) => {
        byMember.set(member, {
          version,
          volumes: new Map(volumes.map(([volume, bytes, files]) => [volume, [bytes, files]])),
        });
        if (volumes.length === 0) byMember.delete(member);
        // What a member that is down had is counted by those that took its slots.
        const counted = parts.mdsTable.members
          .filter(({ state }) => state !== 'down')
          .map(({ id }) => id);
        for (const id of byMember.keys()) if (!counted.includes(id)) byMember.delete(id);
        const bytesLeft = volumes.map(
          ([volume]) => (batch.get(QUOTA_ROW, volume) ?? 0) - totalOf(volume).usedBytes,
        );
        return {
          bytesLeft,
          exact: [...byMember.values()].every((other) => other.version === version),
        };
      }),
    ),
  ];
}
