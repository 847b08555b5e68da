import { type Caller, checkAccess, READ, SEARCH } from '../../core/filesystem/permissions.ts';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import {
  createMany,
  type LeasedLookup,
  lookupMany,
  MAX_BATCH_BYTES,
  openMany,
  packAttributes,
  readMany,
  statMany,
} from '../../core/protocol/batch-operations.ts';
import type { Found } from '../../core/protocol/mds-operations.ts';
import type { Located } from '../../core/protocol/values.ts';
import { attributesOf, getInline, isWhollyInline } from '../namespace/records.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { ENTRY_ROW } from '../schema/rows.ts';
import type { FileRecord, Header, ShardAddress } from '../schema/values.ts';
import type { DirectoryGrant } from '../service/grants.ts';
import { type Call, type Route, route } from '../service/service.ts';
import {
  directoryGone,
  extentOfShard,
  ifOrdinary,
  readEntry,
  readFile,
  readHeader,
} from '../transactions/reservations.ts';
import { follow, type Opener, openFile } from './attributes.ts';
import { addFile } from './new-files.ts';
import { checkShard, type MdsParts } from './parts.ts';

function sight(batch: WriteBatch, find: () => Found | null | undefined): LeasedLookup | null {
  const first = batch.dependencies.length;
  return ifOrdinary(() => {
    const found = find();
    return found === undefined ? null : { found, topics: batch.dependencies.slice(first) };
  });
}

export function batchRoutes({ grants, participant, quotas }: MdsParts): Route[] {
  const enter = (
    call: Call,
    batch: WriteBatch,
    located: Located,
  ): [DirectoryGrant, ShardAddress, Header] => {
    const [parent, shard] = checkShard(grants, call, located);
    checkAccess(parent.caller, parent, SEARCH);
    const header = readHeader(batch, shard);
    if (!header) throw directoryGone();
    return [parent, shard, header];
  };

  /** `take` gets each file whose attributes are beside its entry. */
  const eachFile = <T>(
    call: Call,
    batch: WriteBatch,
    { directory, names }: { directory: Located; names: Buffer[] },
    take: (id: number, file: FileRecord, caller: Caller) => T | null,
  ): (T | null)[] => {
    const [{ caller }, { shard, slot }, header] = enter(call, batch, directory);
    return names.map((name) =>
      ifOrdinary(() => {
        const { entry } = readEntry(batch, { directory: directory.id, shard, slot, name }, header);
        if (!entry || entry.type === 'directory' || homeSlotOf(entry.id) !== slot) return null;
        const file = readFile(batch, entry.id);
        return file ? take(entry.id, file, caller) : null;
      }),
    );
  };

  return [
    route(statMany, (call, args) =>
      participant.run(call, (batch) =>
        eachFile(call, batch, args, (id, file) => packAttributes(attributesOf(id, file))),
      ),
    ),

    route(readMany, (call, args) =>
      participant.run(call, (batch) => {
        let bytes = 0;
        return eachFile(call, batch, args, (id, file, caller) => {
          if (file.type !== 'file' || !isWhollyInline(file) || bytes >= MAX_BATCH_BYTES)
            return null;
          checkAccess(caller, file, READ);
          bytes += file.size;
          return getInline(batch, id, file);
        });
      }),
    ),

    route(lookupMany, (call, { directory, names, access, withData }) =>
      participant.run(call, (batch) => {
        const [{ caller }, { shard, slot }, header] = enter(call, batch, directory);
        const opener: Opener = { grants, claims: call.claims, caller, access, withData };
        let bytes = 0;
        return names.map((name) =>
          sight(batch, () => {
            const at = { directory: directory.id, shard, slot, name };
            const { answerable, entry } = readEntry(batch, at, header);
            if (!answerable || entry?.type === 'directory') return undefined;
            const found = entry && follow(batch, at.directory, entry, opener);
            batch.dependencies.push(ENTRY_ROW.key(at.directory, name), extentOfShard(at));
            if (found && 'attributes' in found) bytes += found.data?.length ?? 0;
            if (bytes >= MAX_BATCH_BYTES) opener.withData = false;
            return found;
          }),
        );
      }),
    ),

    route(openMany, ({ claims, run }, { files, access }) =>
      run((batch) =>
        files.map((file) =>
          sight(batch, () =>
            homeSlotOf(file.id) === batch.slot
              ? openFile(batch, file, {
                  grants,
                  claims,
                  caller: grants.file(claims, file).caller,
                  access,
                })
              : undefined,
          ),
        ),
      ),
    ),

    route(createMany, (call, { directory, files }) =>
      participant.run(call, (batch) => {
        const [parent, shard, header] = enter(call, batch, directory);
        call.primary.checkSpace();
        quotas.checkRoom(parent.volume, 0);
        const taken: number[] = [];
        let bytes = 0;
        for (const [position, { name, mode, data }] of files.entries()) {
          const at = { ...shard, name };
          const { answerable, entry } = readEntry(batch, at, header);
          if (!answerable) throw directoryGone();
          if (entry) taken.push(position);
          else addFile(batch, { parent, entry: at }, { type: 'file', mode, data, device: 0 });
          bytes += entry ? 0 : data.length;
        }
        quotas.admit(batch, parent.volume, bytes);
        return taken;
      }),
    ),
  ];
}
