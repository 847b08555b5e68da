import { writev, writevSync } from 'node:fs';
import { Socket, type SocketConstructorOpts } from 'node:net';
import { lengthOf } from '../../../core/codec.ts';
import { deferred, Limiter } from '../../../core/concurrency.ts';
import { hasCode } from '../../../core/errors.ts';
import { remount } from './mount-point.ts';
import { newPipe } from './pipes.ts';
import { MAX_WRITE_BYTES } from './protocol.ts';
import { putNumber, zeros } from './replies.ts';

const READ_BYTES = MAX_WRITE_BYTES + 8192;
/** A request of this size keeps the buffer that it was read into, since it wastes little of it. */
const UNCOPIED_BYTES = 0.75 * READ_BYTES;
/** Of the 4 threads in Node's pool, one stays free to look up the servers' names. */
const NOTIFYING_THREADS = 3;
const MAX_WAITING_NOTIFICATIONS = 65_536;
/**
 * After a quick reply the event loop spins for this long instead of sleeping. A program's next
 * request mostly comes within that time, and waking up for it would take as long.
 */
const POLL_MS = 0.1;
const INVALIDATE_INODE = 2;
const INVALIDATE_ENTRY = 3;
const STORE = 4;
const PRUNE = 9;
const EXPIRE_ONLY = 1;

function message(unique: bigint, code: number, parts: Buffer[]): Buffer[] {
  const header = Buffer.allocUnsafe(16);
  header.writeUInt32LE(header.length + lengthOf(parts));
  header.writeInt32LE(code, 4);
  header.writeBigUInt64LE(unique, 8);
  return [header, ...parts];
}

function inodeNotification(node: bigint, { withPages }: { withPages: boolean }): Buffer[] {
  const body = zeros(24);
  body.writeBigUInt64LE(node);
  body.writeBigInt64LE(withPages ? 0n : -1n, 8);
  return message(0n, INVALIDATE_INODE, [body]);
}

/** An open /dev/fuse. The event loop polls it, so no thread ever waits for a request. */
export class Device {
  readonly #fd: number;
  readonly #socket: Socket;
  readonly #ended = deferred();
  readonly #threads = new Limiter(NOTIFYING_THREADS, MAX_WAITING_NOTIFICATIONS);
  /**
   * The last notification of each node. They go one at a time, so that a locked node holds up one
   * thread only.
   */
  readonly #notifying = new Map<bigint, Promise<boolean>>();
  #open = true;
  #pollUntil: number | undefined;

  constructor(fd: number, receive: (message: Buffer) => void) {
    this.#fd = fd;
    let buffer = Buffer.allocUnsafeSlow(READ_BYTES);
    const take = (length: number): Buffer => {
      const bytes = buffer.subarray(0, length);
      if (length < UNCOPIED_BYTES) return Buffer.from(bytes);
      buffer = Buffer.allocUnsafeSlow(READ_BYTES);
      return bytes;
    };
    const onread = { buffer: () => buffer, callback: (length: number) => receive(take(length)) };
    const socket = new Socket({
      handle: newPipe('SOCKET', fd),
      writable: false,
      onread,
    } as SocketConstructorOpts);
    const destroy = socket._destroy.bind(socket);
    // The descriptor's number must not be used anew while a thread may still write to it.
    socket._destroy = (_, done) => {
      this.#open = false;
      void Promise.all(this.#notifying.values()).then(() => destroy(null, done));
    };
    this.#socket = socket.once('close', () => this.#ended.resolve()).resume();
  }

  /** Resolves once it is closed, by `close` or because the file system was unmounted. */
  get ended(): Promise<void> {
    return this.#ended.promise;
  }

  get isNotifying(): boolean {
    return this.#notifying.size > 0;
  }

  reply(unique: bigint, errno: number, parts: Buffer[] = []): void {
    this.#write(message(unique, -errno, parts));
  }

  /** Keeps the event loop awake for a moment. */
  expectRequest(): void {
    if (this.#pollUntil === undefined) setImmediate(this.#poll);
    this.#pollUntil = performance.now() + POLL_MS;
  }

  /** It takes no lock that a request could hold. False if the kernel does not have the inode. */
  expireAttributes(node: bigint): boolean {
    return this.#write(inodeNotification(node, { withPages: false }));
  }

  /**
   * Waits for the file's reads and writes, and writes out its mapped pages. Those must never wait
   * for this.
   */
  dropPages(node: bigint): Promise<boolean> {
    return this.#notify(node, inodeNotification(node, { withPages: true }), { ifNotFound: true });
  }

  /** Puts bytes into the file's pages, and raises the kernel's size to their end. It waits likewise. */
  storeBytes(node: bigint, offset: number, bytes: Buffer): Promise<boolean> {
    const body = zeros(24);
    body.writeBigUInt64LE(node);
    putNumber(body, 8, offset);
    body.writeUInt32LE(bytes.length, 16);
    return this.#notify(node, message(0n, STORE, [body, bytes]), { ifNotFound: true });
  }

  /**
   * Waits for every request in the directory, so none of them may wait for this. It needs the
   * feature `expireOnly`: an older kernel would drop the name, and detach what is mounted on it.
   *
   * False if the kernel says that it has no such name, since Linux 6.19 to early 7.1 say that of a
   * name which they go on remembering as absent.
   */
  expireName(parent: bigint, name: Buffer): Promise<boolean> {
    const body = zeros(16 + name.length + 1);
    body.writeBigUInt64LE(parent);
    body.writeUInt32LE(name.length, 8);
    body.writeUInt32LE(EXPIRE_ONLY, 12);
    name.copy(body, 16);
    return this.#notify(parent, message(0n, INVALIDATE_ENTRY, [body]), { ifNotFound: false });
  }

  /** Has the kernel forget those that nothing uses. False before Linux 6.18, which lacks this. */
  prune(nodes: bigint[]): Promise<boolean> {
    const body = zeros(16 + 8 * nodes.length);
    body.writeUInt32LE(nodes.length);
    for (const [index, node] of nodes.entries()) body.writeBigUInt64LE(node, 16 + 8 * index);
    return this.#notify(0n, message(0n, PRUNE, [body]), { ifNotFound: true });
  }

  /** Has any kernel forget every inode that nothing uses. It takes root. */
  pruneAll(): Promise<void> {
    return remount(this.#fd);
  }

  /** Requests must be answered until it resolves, since a notification may be waiting for one. */
  async close(): Promise<void> {
    while (this.#notifying.size > 0) await Promise.all(this.#notifying.values());
    this.#socket.destroy();
    await this.ended;
  }

  /** The event loop does not sleep while an immediate is due. */
  readonly #poll = (): void => {
    if (performance.now() < (this.#pollUntil ?? 0)) setImmediate(this.#poll);
    else this.#pollUntil = undefined;
  };

  #write(parts: Buffer[]): boolean {
    try {
      return this.#open && writevSync(this.#fd, parts) > 0;
    } catch (error) {
      if (hasCode(error, 'ENOENT', 'ENODEV')) return false;
      throw error;
    }
  }

  /** Sends an invalidation, in order for each node. True if the kernel has dropped that data. */
  #notify(
    node: bigint,
    parts: Buffer[],
    { ifNotFound }: { ifNotFound: boolean },
  ): Promise<boolean> {
    const write = (): Promise<boolean> =>
      new Promise((resolve) => {
        if (this.#open)
          writev(this.#fd, parts, (error) =>
            resolve(!error || (ifNotFound && hasCode(error, 'ENOENT'))),
          );
        else resolve(true);
      });
    const start = (): Promise<boolean> => this.#threads.run(write).catch(() => false);
    const done = (this.#notifying.get(node)?.then(start) ?? start()).finally(() => {
      if (this.#notifying.get(node) === done) this.#notifying.delete(node);
    });
    this.#notifying.set(node, done);
    return done;
  }
}
