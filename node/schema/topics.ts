import { fileGroupTopic } from '../../core/protocol/lease.ts';
import { idInKey } from './keys.ts';
import { FILE_ROW } from './rows.ts';

const FILE_KEY_LENGTH = FILE_ROW.key(0).length;

/** Whatever ends the leases on a file's row also ends those on the file's group. */
export function withGroups(topics: string[]): string[] {
  const groups = new Set<string>();
  for (const topic of topics) {
    if (topic[0] === FILE_ROW.tag && topic.length === FILE_KEY_LENGTH)
      groups.add(fileGroupTopic(idInKey(topic)));
  }
  return groups.size === 0 ? topics : [...topics, ...groups];
}
