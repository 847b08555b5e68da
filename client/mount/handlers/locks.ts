import { backoffMs, sleep } from '../../../core/environment.ts';
import { type Lock, MAX_LOCK_OFFSET } from '../../../core/protocol/session-operations.ts';
import { putNumber, zeros } from '../kernel/replies.ts';
import { type Handlers, numberAt, Refusal, type Request } from '../kernel/request.ts';
import type { Handle } from '../state/file-inode.ts';
import type { MountParts } from '../state/parts.ts';

const TYPES = ['read', 'write', 'unlock'] as const;
const IS_FLOCK = 1;
const TO_THE_END = 2n ** 63n - 1n;
const MAX_POLL_MS = 100;

export const ownerAt = (body: Buffer, at: number): string => body.toString('hex', at, at + 8);

/**
 * The kernel's ranges include their end. Offsets beyond what can be stored all count as the last
 * one.
 */
function parseLock(body: Buffer): Lock {
  return {
    owner: ownerAt(body, 8),
    start: Math.min(numberAt(body, 16), MAX_LOCK_OFFSET - 1),
    end: Math.min(numberAt(body, 24) + 1, MAX_LOCK_OFFSET),
    type: TYPES[body.readUInt32LE(32)] ?? 'unlock',
    pid: body.readUInt32LE(36),
    family: body.readUInt32LE(40) & IS_FLOCK ? 'flock' : 'posix',
  };
}

export function lockHandlers({ cluster, handles, pages }: MountParts): Handlers {
  const { environment } = cluster;

  /**
   * Polls with `test`, which costs the servers a read, where each attempt to lock would cost a
   * write.
   */
  async function waitUntilFree(request: Request, handle: Handle, lock: Lock): Promise<void> {
    const { locks } = handle.inode;
    // As on Linux, or two holders of a shared lock who both want it alone would wait for each
    // other.
    if (lock.family === 'flock') await locks.releaseOwner(handle, lock);
    for (let attempt = 0; ; attempt++) {
      await sleep(environment.clock, backoffMs(environment, attempt, MAX_POLL_MS));
      const conflict = await locks.test(handle, lock);
      if (request.interrupted) throw new Refusal('EINTR');
      if (!conflict) return;
    }
  }

  async function setLock(request: Request, { waits }: { waits: boolean }): Promise<undefined> {
    const handle = handles.get(numberAt(request.body, 0));
    const lock = parseLock(request.body);
    const { inode } = handle;
    while (await inode.locks.set(handle, lock)) {
      if (!waits) throw new Refusal('EAGAIN');
      await waitUntilFree(request, handle, lock);
    }
    if (lock.type === 'unlock') return;
    // The new holder must see what the last one wrote, also through a mapping or `splice`.
    const { file } = await inode.current({ fresh: cluster.consistency === 'timeout' });
    const { size } = file.attributes;
    const hasLastByte = lock.start < size && size <= lock.end;
    const isOnlyWriter = (): boolean =>
      inode.handles.every((other) => other === handle || !other.writable);
    await pages.catchUp(inode, file, () => hasLastByte || isOnlyWriter());
  }

  return {
    setlk: (request) => setLock(request, { waits: false }),
    setlkw: (request) => setLock(request, { waits: true }),

    async getlk({ body }) {
      const handle = handles.get(numberAt(body, 0));
      const conflict = await handle.inode.locks.test(handle, parseLock(body));
      const reply = zeros(24);
      reply.writeUInt32LE(TYPES.indexOf(conflict?.type ?? 'unlock'), 16);
      if (conflict) {
        putNumber(reply, 0, conflict.start);
        reply.writeBigUInt64LE(
          conflict.end === MAX_LOCK_OFFSET ? TO_THE_END : BigInt(conflict.end - 1),
          8,
        );
        reply.writeUInt32LE(conflict.pid, 20);
      }
      return () => reply;
    },
  };
}
