import { DirPathError } from '../../core/errors.ts';
import { ROOT_DIRECTORY, slotOfDirectory } from '../../core/filesystem/placement.ts';
import type { Located } from '../../core/protocol/values.ts';
import type { Host } from '../replica/host.ts';
import type { ShardAddress } from '../schema/values.ts';
import type { DirectoryGrant, Grants } from '../service/grants.ts';
import type { Call } from '../service/service.ts';
import type { Coordinator } from '../transactions/coordinator.ts';
import type { Participant } from '../transactions/participant.ts';
import type { DelegatedRoom } from './delegated-room.ts';
import type { Quotas } from './quotas.ts';
import type { SessionWatch } from './sessions.ts';

/** What an MDS's routes share. */
export interface MdsParts {
  grants: Grants;
  participant: Participant;
  coordinator: Coordinator;
  quotas: Quotas;
  room: DelegatedRoom;
  sessions: SessionWatch;
  host: Host;
}

/** A wrong slot shows in a missing header, except for the one shard that needs none. */
export function checkShard(
  grants: Grants,
  { claims, primary }: Call,
  located: Located,
): [DirectoryGrant, ShardAddress] {
  const { id, shard, slot } = located;
  if (
    id === ROOT_DIRECTORY &&
    shard === 0 &&
    slot !== slotOfDirectory(id, primary.table.slots.length)
  ) {
    throw new DirPathError('EINVAL', `the root is not in slot ${slot}`);
  }
  return [grants.directory(claims, located), { directory: id, shard, slot }];
}
