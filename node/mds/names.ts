import { DirPathError } from '../../core/errors.ts';
import {
  checkAccess,
  checkCreate,
  checkLinkSource,
  SEARCH,
} from '../../core/filesystem/permissions.ts';
import { MAX_LINKS } from '../../core/limits.ts';
import * as operations from '../../core/protocol/mds-operations.ts';
import { createUnnamed, exchange, whiteOut } from '../../core/protocol/name-operations.ts';
import type { Located } from '../../core/protocol/values.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { ENTRY_ROW } from '../schema/rows.ts';
import type { Entry } from '../schema/values.ts';
import { type Call, type Route, route } from '../service/service.ts';
import { directoryGone, extentOfShard, readReserved } from '../transactions/reservations.ts';
import {
  exchangeNames,
  type Name,
  remove,
  rename,
  renameLeavingWhiteout,
} from '../transactions/unlinking.ts';
import { describeFile, follow, type Opener } from './attributes.ts';
import { addFile, type Birthplace, type NewFile } from './new-files.ts';
import { checkShard, type MdsParts } from './parts.ts';

const NO_DATA = Buffer.alloc(0);

function readEntry(batch: WriteBatch, { entry: at }: Name): Entry | null {
  const { answerable, entry } = readReserved(batch, { kind: 'entry', ...at });
  if (!answerable) throw directoryGone();
  batch.dependencies.push(ENTRY_ROW.key(at.directory, at.name), extentOfShard(at));
  return entry;
}

/** Looking up, adding and removing the names in a directory. */
export function nameRoutes({ grants, participant, coordinator, quotas }: MdsParts): Route[] {
  const nameIn = (call: Call, located: Located, name: Buffer): Name => {
    const [parent, shard] = checkShard(grants, call, located);
    checkAccess(parent.caller, parent, SEARCH);
    return { parent, entry: { ...shard, name } };
  };
  const openerOf = (
    { claims }: Call,
    { parent }: Birthplace,
    access: number,
    withData?: boolean,
  ): Opener => ({
    grants,
    claims,
    caller: parent.caller,
    access,
    withData,
  });

  const create = (
    call: Call,
    batch: WriteBatch,
    at: Birthplace,
    access: number,
    wanted: NewFile,
  ): operations.File => {
    const { parent } = at;
    const [id, file] = addFile(batch, at, wanted);
    call.primary.checkSpace();
    quotas.checkRoom(parent.volume, file.size);
    quotas.admit(batch, parent.volume, file.size);
    return describeFile(batch, { id, directory: parent.id }, file, openerOf(call, at, access));
  };

  return [
    route(operations.lookup, (call, { directory, name, access, withData }) =>
      participant.run(call, (batch) => {
        const at = nameIn(call, directory, name);
        const entry = readEntry(batch, at);
        if (!entry) throw new DirPathError('ENOENT');
        return follow(batch, directory.id, entry, openerOf(call, at, access, withData));
      }),
    ),

    route(operations.create, (call, { directory, name, mode, access, exclusive, data, creator }) =>
      participant.run(call, (batch) => {
        const at = nameIn(call, directory, name);
        const entry = readEntry(batch, at);
        if (entry && exclusive) throw new DirPathError('EEXIST');
        if (entry)
          return {
            found: follow(batch, directory.id, entry, openerOf(call, at, access)),
            created: false,
          };
        return {
          found: create(call, batch, at, access, { type: 'file', mode, data, device: 0, creator }),
          created: true,
        };
      }),
    ),

    route(operations.makeNode, (call, { directory, name, node, creator }) =>
      participant.run(call, (batch) => {
        const at = nameIn(call, directory, name);
        if (readEntry(batch, at)) throw new DirPathError('EEXIST');
        const fields =
          node.type === 'symlink'
            ? { type: node.type, mode: 0o777, data: node.target, device: 0 }
            : { ...node, data: NO_DATA };
        return create(call, batch, at, 0, { ...fields, creator });
      }),
    ),

    // It reads nothing of the directory, so it neither waits for a delegation nor ends one.
    route(createUnnamed, (call, { directory, access, ...wanted }) =>
      call.run((batch) => {
        const [parent] = checkShard(grants, call, directory);
        return create(call, batch, { parent }, access, { ...wanted, data: NO_DATA, device: 0 });
      }),
    ),

    route(operations.link, (call, { directory, name, file: granted }) =>
      coordinator.transact(call, (transaction) => {
        const { parent, entry } = nameIn(call, directory, name);
        const { id } = grants.file(call.claims, granted);
        if (transaction.entry(entry)) throw new DirPathError('EEXIST');
        const file = transaction.file(id);
        if (!(file?.nlink || file?.awaitsName)) throw new DirPathError('ESTALE');
        if (file.volume !== parent.volume) throw new DirPathError('EXDEV');
        checkLinkSource(parent.caller, file, file.type === 'file');
        checkCreate(parent.caller, parent);
        if (file.nlink >= MAX_LINKS) throw new DirPathError('EMLINK');
        call.primary.checkSpace();
        transaction.change({ kind: 'links', file: id, by: 1 });
        transaction.change({
          kind: 'entry',
          ...entry,
          before: null,
          after: { type: file.type, id },
        });
        return null;
      }),
    ),

    route(operations.unlink, (call, { directory, name, isDirectory }) =>
      coordinator.transact(call, (transaction) =>
        remove(transaction, nameIn(call, directory, name), isDirectory),
      ),
    ),

    route(operations.rename, (call, { from, fromName, to, toName, replace }) =>
      coordinator.transact(call, (transaction) =>
        rename(transaction, nameIn(call, from, fromName), nameIn(call, to, toName), replace),
      ),
    ),

    route(whiteOut.mds, (call, { from, fromName, to, toName, replace, whiteout }) =>
      coordinator.transact(call, (transaction) =>
        renameLeavingWhiteout(transaction, nameIn(call, from, fromName), nameIn(call, to, toName), {
          replace,
          whiteout: grants.file(call.claims, whiteout).id,
        }),
      ),
    ),

    route(exchange.mds, (call, { from, fromName, to, toName }) =>
      coordinator.transact(call, (transaction) =>
        exchangeNames(transaction, nameIn(call, from, fromName), nameIn(call, to, toName)),
      ),
    ),
  ];
}
