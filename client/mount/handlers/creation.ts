import { constants } from 'node:fs';
import { hasCode } from '../../../core/errors.ts';
import { mayAccess, WRITE } from '../../../core/filesystem/permissions.ts';
import * as index from '../../../core/protocol/index-operations.ts';
import * as mds from '../../../core/protocol/mds-operations.ts';
import { type Attributes, type Located, SPECIAL_TYPES } from '../../../core/protocol/values.ts';
import { NEVER_VALID } from '../../cluster/cache.ts';
import { truncate } from '../../files/contents.ts';
import { FILE_TYPES, PERMISSION_MASK, TYPE_MASK } from '../kernel/protocol.ts';
import { entryReply } from '../kernel/replies.ts';
import {
  type Finish,
  type Handlers,
  nameAt,
  Refusal,
  type Request,
  stringAt,
} from '../kernel/request.ts';
import type { Effect } from '../state/directory-stats.ts';
import { type FetchedFile, fetchFile, ownGrant } from '../state/file-inode.ts';
import type { MountParts } from '../state/parts.ts';
import { PRIVILEGES } from '../state/privileges.ts';
import { accessOf, openHandle } from './opening.ts';

/**
 * A request does not list the caller's other groups, so it must be allowed with and without the
 * file's.
 */
function mayOpen({ uid, gid }: Request, attributes: Attributes, access: number): boolean {
  const isPlain = attributes.type === 'file' && !(attributes.mode & PRIVILEGES);
  return (
    isPlain &&
    [[], [attributes.gid]].every((groups) => mayAccess({ uid, gid, groups }, attributes, access))
  );
}

const addedFile = ({ attributes }: mds.File): Effect => ({
  added: 1,
  isDirectory: false,
  timeNs: attributes.ctimeNs,
});

/** Adding names. A write gives no lease, so the kernel may keep nothing of these replies. */
export function creationHandlers(parts: MountParts): Handlers {
  const { cluster, inodes, kernelCache } = parts;
  const creatorOf = ({ uid, gid }: Request): { uid: number; gid: number } => ({ uid, gid });
  const unleased = (file: mds.File): FetchedFile => ({
    file,
    validity: NEVER_VALID,
    askedAt: cluster.environment.clock.monotonicMs(),
  });

  function add<T>(
    { node }: Request,
    name: Buffer,
    call: (shard: Located, directory: index.Directory) => Promise<T>,
    effectOf?: (result: T) => Effect | undefined,
  ): Promise<T> {
    const parent = inodes.directory(node);
    return kernelCache.changing(node, name, () =>
      parent.use((directory) => {
        const shard = cluster.locate(directory, name);
        return parent.stats.changing(shard, () => call(shard, directory), effectOf);
      }),
    );
  }

  function named({ node }: Request, name: Buffer, fetched: FetchedFile): Finish {
    return () =>
      entryReply(inodes.countFile(fetched.file, inodes.directory(node), name).show(fetched), 0);
  }

  function addFile(
    request: Request,
    name: Buffer,
    { mode, access, exclusive }: { mode: number; access: mds.Access; exclusive: boolean },
  ) {
    const args = { mode: mode & PERMISSION_MASK, access, exclusive, creator: creatorOf(request) };
    return add(
      request,
      name,
      (_, directory) => parts.delegations.create(directory, name, args),
      ({ found, created }) => (created ? addedFile(found as mds.File) : undefined),
    );
  }

  async function addNode(request: Request, name: Buffer, node: mds.NewNode): Promise<Finish> {
    const file = await add(
      request,
      name,
      (directory) =>
        cluster.call(mds.makeNode, { directory, name, node, creator: creatorOf(request) }),
      addedFile,
    );
    return named(request, name, unleased(file));
  }

  /**
   * Another client made the name after the kernel found it absent. The kernel checks no permission
   * on a file that it takes for new, so in any doubt ESTALE makes it look again.
   */
  async function openExisting(
    request: Request,
    found: mds.Found,
    flags: number,
    access: mds.Access,
  ): Promise<FetchedFile> {
    const truncates = (flags & constants.O_TRUNC) !== 0;
    const open = async (): Promise<FetchedFile> => {
      const askedAt = cluster.environment.clock.monotonicMs();
      return {
        file: await cluster.call(mds.open, { file: found, access }),
        validity: NEVER_VALID,
        askedAt,
      };
    };
    const fetched = await open();
    if (!mayOpen(request, fetched.file.attributes, accessOf(flags) | (truncates ? WRITE : 0)))
      throw new Refusal('ESTALE');
    if (!truncates) return fetched;
    await truncate(cluster, fetched.file, 0);
    return open();
  }

  return {
    async create(request) {
      const { node, body } = request;
      const flags = body.readUInt32LE(0);
      const mode = body.readUInt32LE(4);
      const name = nameAt(body, 16);
      const access = (parts.access | accessOf(flags)) as mds.Access;
      const exclusive = (flags & constants.O_EXCL) !== 0;
      const { found, created } = await addFile(request, name, { mode, access, exclusive });
      const fetched = created
        ? unleased(found as mds.File)
        : await openExisting(request, found, flags, access);
      return () => {
        const inode = inodes.countFile(fetched.file, inodes.directory(node), name);
        return [
          entryReply(inode.show(fetched), 0),
          openHandle(parts, inode, ownGrant(fetched.file), flags, fetched.file.version),
        ];
      };
    },

    async mknod(request) {
      const { body } = request;
      const mode = body.readUInt32LE(0);
      const device = body.readUInt32LE(4);
      const name = nameAt(body, 16);
      const type = SPECIAL_TYPES.find((special) => FILE_TYPES[special] === (mode & TYPE_MASK));
      if (type) return addNode(request, name, { type, mode: mode & PERMISSION_MASK, device });
      const { found } = await addFile(request, name, {
        mode,
        access: parts.access,
        exclusive: true,
      });
      return named(request, name, unleased(found as mds.File));
    },

    symlink(request) {
      const name = nameAt(request.body, 0);
      return addNode(request, name, {
        type: 'symlink',
        target: stringAt(request.body, name.length + 1),
      });
    },

    async link(request) {
      const inode = inodes.file(request.body.readBigUInt64LE(0));
      const name = nameAt(request.body, 8);
      try {
        await add(request, name, (directory) =>
          cluster.call(mds.link, { directory, name, file: inode.granted }),
        );
      } catch (error) {
        throw hasCode(error, 'ESTALE') ? new Refusal('ENOENT') : error;
      }
      return named(request, name, await fetchFile(parts, inode.granted, { fresh: true }));
    },

    async mkdir(request) {
      const mode = request.body.readUInt32LE(0) & PERMISSION_MASK;
      const name = nameAt(request.body, 8);
      const made = await add(
        request,
        name,
        (directory) =>
          cluster.call(index.mkdir, { directory, name, mode, creator: creatorOf(request) }),
        ({ ctimeNs }) => ({ added: 1, isDirectory: true, timeNs: ctimeNs }),
      );
      const { id, uid, gid, ctimeNs } = made;
      const empty = {
        nlink: 2,
        size: 0,
        allocatedBytes: 0,
        device: 0,
        atimeNs: ctimeNs,
        mtimeNs: ctimeNs,
        ctimeNs,
      };
      const inode = inodes.directoryById(id);
      const attributes: Attributes = { type: 'directory', id, uid, gid, mode: made.mode, ...empty };
      inode.lastAttributes = attributes;
      return () => {
        inodes.countDirectory(inode, inodes.directory(request.node), name);
        return entryReply({ attributes, validMs: 0 }, 0);
      };
    },
  };
}
