import { constants } from 'node:fs';
import { hasCode } from '../../../core/errors.ts';
import { type Creator, mayAccess, WRITE } from '../../../core/filesystem/permissions.ts';
import * as index from '../../../core/protocol/index-operations.ts';
import * as mds from '../../../core/protocol/mds-operations.ts';
import { createUnnamed } from '../../../core/protocol/name-operations.ts';
import { type Attributes, type Located, SPECIAL_TYPES } from '../../../core/protocol/values.ts';
import { NEVER_VALID } from '../../cluster/cache.ts';
import { truncate } from '../../files/contents.ts';
import type { NewFile } from '../../journal/local-file.ts';
import * as local from '../../journal/name-changes.ts';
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
import {
  type FetchedFile,
  type FileInode,
  fetchFile,
  localFile,
  ownGrant,
} from '../state/file-inode.ts';
import { wouldGoStale } from '../state/overlay.ts';
import type { MountParts } from '../state/parts.ts';
import { PRIVILEGES } from '../state/privileges.ts';
import { accessOf, openHandle } from './opening.ts';

/**
 * A request does not list the caller's other groups, so it must be allowed with and without the
 * file's. Nor does it say whether root is only that of a user namespace, whose rights end at the
 * ids that it maps, so root counts as a stranger to others' files. An ACL can name any group.
 */
function mayOpen(request: Request, { attributes, acl }: mds.File, access: number): boolean {
  const { gid } = request;
  const uid = request.uid === 0 && attributes.uid !== 0 ? -1 : request.uid;
  const isPlain = attributes.type === 'file' && !(attributes.mode & PRIVILEGES) && !acl;
  return (
    isPlain &&
    [[], [attributes.gid]].every((groups) => mayAccess({ uid, gid, groups }, attributes, access))
  );
}

/** What a request asks for the inode that it makes. The mode has the umask applied. */
interface Asked {
  mode: number;
  creator: Creator;
}

function askedBy({ uid, gid }: Request, mode: number, umask: number): Asked {
  const umasked = mode & umask & 0o777;
  return { mode: mode & PERMISSION_MASK & ~umasked, creator: { uid, gid, umasked } };
}

const NO_DATA = Buffer.alloc(0);

const addedFile = ({ attributes }: mds.File): Effect => ({
  added: 1,
  isDirectory: false,
  timeNs: attributes.ctimeNs,
});

/**
 * Adding names, in the journal or else on the servers. A write to a server gives no lease, so the
 * kernel may keep nothing of those replies.
 */
export function creationHandlers(parts: MountParts): Handlers {
  const { cluster, inodes, kernelCache, delegations } = parts;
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

  async function addLocally<T>(
    { node }: Request,
    name: Buffer,
    change: (at: local.Name) => Promise<T | undefined>,
  ): Promise<T | undefined> {
    const parent = inodes.directory(node);
    const added = await change({ parent, name });
    if (added) parent.stats.clear();
    return added;
  }

  async function addFileLocally(
    request: Request,
    name: Buffer,
    made: Omit<NewFile, 'uid' | 'gid'>,
    creator: Creator,
  ): Promise<FetchedFile | undefined> {
    const file = await addLocally(request, name, (at) =>
      local.makeFile(delegations, at, made, creator),
    );
    return file && (localFile(parts, file.id) ?? unleased(file));
  }

  /** The kernel may keep a name for as long as the attributes of a file that the journal made. */
  function entryOf(
    { node }: Request,
    name: Buffer,
    inode: FileInode,
    fetched: FetchedFile,
  ): Buffer {
    const ofName = inode.local ? fetched.validity : NEVER_VALID;
    return entryReply(inode.show(fetched), kernelCache.allowName(node, name, ofName));
  }

  function named(request: Request, name: Buffer, fetched: FetchedFile): Finish {
    return () =>
      entryOf(
        request,
        name,
        inodes.countFile(fetched.file, inodes.directory(request.node), name),
        fetched,
      );
  }

  function opened(request: Request, name: Buffer, fetched: FetchedFile, flags: number): Finish {
    return () => {
      const inode = inodes.countFile(fetched.file, inodes.directory(request.node), name);
      return [
        entryOf(request, name, inode, fetched),
        openHandle(parts, inode, ownGrant(fetched.file), flags, fetched.file.version),
      ];
    };
  }

  async function addFile(
    request: Request,
    name: Buffer,
    { mode, creator, access, exclusive }: Asked & { access: mds.Access; exclusive: boolean },
  ): Promise<{ made: FetchedFile } | { found: mds.Found }> {
    const file = { mode, data: NO_DATA };
    const made = await addFileLocally(request, name, { type: 'file', device: 0, ...file }, creator);
    if (made) return { made };
    const args = { ...file, name, access, exclusive, creator };
    const { found, created } = await add(
      request,
      name,
      (directory) => cluster.call(mds.create, { directory, ...args }),
      ({ found, created }) => (created ? addedFile(found as mds.File) : undefined),
    );
    return created ? { made: unleased(found as mds.File) } : { found };
  }

  async function addNode(
    request: Request,
    name: Buffer,
    node: mds.NewNode,
    creator: Creator,
  ): Promise<Finish> {
    const made = await addFileLocally(
      request,
      name,
      node.type === 'symlink'
        ? { type: node.type, mode: 0o777, device: 0, data: Buffer.from(node.target) }
        : { ...node, data: NO_DATA },
      creator,
    );
    if (made) return named(request, name, made);
    const file = await add(
      request,
      name,
      (directory) => cluster.call(mds.makeNode, { directory, name, node, creator }),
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
    if (!mayOpen(request, fetched.file, accessOf(flags) | (truncates ? WRITE : 0)))
      throw new Refusal('ESTALE');
    if (!truncates) return fetched;
    await truncate(cluster, fetched.file, 0);
    return open();
  }

  return {
    async create(request) {
      const { body } = request;
      const flags = body.readUInt32LE(0);
      const asked = askedBy(request, body.readUInt32LE(4), body.readUInt32LE(8));
      const name = nameAt(body, 16);
      const access = (parts.access | accessOf(flags)) as mds.Access;
      const exclusive = (flags & constants.O_EXCL) !== 0;
      const added = await addFile(request, name, { ...asked, access, exclusive });
      const fetched =
        'made' in added ? added.made : await openExisting(request, added.found, flags, access);
      return opened(request, name, fetched, flags);
    },

    async tmpfile(request) {
      const { node, body } = request;
      const flags = body.readUInt32LE(0);
      // Not ENOSYS, after which the kernel would never ask again.
      if (!cluster.router.allows(createUnnamed) || wouldGoStale(flags))
        throw new Refusal('ENOTSUP');
      const parent = inodes.directory(node);
      const asked = askedBy(request, body.readUInt32LE(4), body.readUInt32LE(8));
      // Always "/", which no lookup can find.
      const name = nameAt(body, 16);
      const access = (parts.access | accessOf(flags)) as mds.Access;
      const args = { type: 'file', access, ...asked } as const;
      // Only a session keeps the file, and the index may be out of reach by the time that matters.
      await cluster.session.id();
      const file = await parent.use((directory) =>
        cluster.call(createUnnamed, { directory: cluster.locate(directory, 0), ...args }),
      );
      return opened(request, name, unleased(file), flags);
    },

    async mknod(request) {
      const { body } = request;
      const mode = body.readUInt32LE(0);
      const device = body.readUInt32LE(4);
      const asked = askedBy(request, mode, body.readUInt32LE(8));
      const name = nameAt(body, 16);
      const type = SPECIAL_TYPES.find((special) => FILE_TYPES[special] === (mode & TYPE_MASK));
      if (type) return addNode(request, name, { type, mode: asked.mode, device }, asked.creator);
      const added = await addFile(request, name, {
        ...asked,
        access: parts.access,
        exclusive: true,
      });
      return named(request, name, (added as { made: FetchedFile }).made);
    },

    symlink(request) {
      const name = nameAt(request.body, 0);
      const target = stringAt(request.body, name.length + 1);
      const { uid, gid } = request;
      return addNode(request, name, { type: 'symlink', target }, { uid, gid });
    },

    async link(request) {
      const inode = inodes.file(request.body.readBigUInt64LE(0));
      const name = nameAt(request.body, 8);
      const { id } = inode.granted;
      // A program writes a file before it names it so that nobody sees a part of it.
      if (inode.last.nlink === 0) {
        await inode.flush();
        // The `close` of a child process may have been told already, and have ignored it.
        const loss = inode.unreportedLoss ?? inode.handles.find((handle) => handle.loss)?.loss;
        if (loss) throw loss;
      }
      try {
        if (!(await addLocally(request, name, (at) => local.link(delegations, at, id))))
          await add(request, name, (directory) =>
            cluster.call(mds.link, { directory, name, file: inode.granted }),
          );
      } catch (error) {
        throw hasCode(error, 'ESTALE') ? new Refusal('ENOENT') : error;
      }
      return named(request, name, await fetchFile(parts, inode.granted, { fresh: true }));
    },

    async mkdir(request) {
      const { body } = request;
      const { mode, creator } = askedBy(request, body.readUInt32LE(0), body.readUInt32LE(4));
      const name = nameAt(body, 8);
      const made =
        (await addLocally(request, name, (at) =>
          local.makeDirectory(delegations, at, mode, creator),
        )) ??
        (await add(
          request,
          name,
          (directory) => cluster.call(index.mkdir, { directory, name, mode, creator }),
          ({ ctimeNs }) => ({ added: 1, isDirectory: true, timeNs: ctimeNs }),
        ));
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
      const validity = (inode.local && delegations.usable?.validity()) ?? NEVER_VALID;
      return () => {
        inodes.countDirectory(inode, inodes.directory(request.node), name);
        const validMs = kernelCache.allowAttributes(inode.node, validity);
        return entryReply(
          { attributes, validMs },
          kernelCache.allowName(request.node, name, validity),
        );
      };
    },
  };
}
