import { constants } from 'node:os';
import { deferred } from '../../../core/concurrency.ts';
import type { Clock } from '../../../core/environment.ts';
import { DirPathError, type ErrorCode, messageOf } from '../../../core/errors.ts';
import { Device } from './device.ts';
import { givesUp, INTERRUPT_CHECK_MS } from './interrupts.ts';
import * as protocol from './protocol.ts';
import { zeros } from './replies.ts';
import {
  type Errno,
  type Handler,
  type Handlers,
  parseRequest,
  Refusal,
  type Request,
} from './request.ts';

const { OPCODES, FEATURES } = protocol;
const MAX_BACKGROUND_REQUESTS = 64;
const PAGE_BYTES = 4096;
/** Beside a longer wait, waking up for the next request costs a program too little to spin for. */
const QUICK_MS = 1;
/** After this many requests in a row, a thread is taken to be the only caller. */
const SOLE_CALLER_REQUESTS = 6;

/**
 * The errors that reach the program as they are. Any other is trouble between the mount and the
 * cluster, whose code would mislead a program or the kernel, so it becomes `EIO`.
 */
const PASSED_ON = new Set<string>([
  'EACCES',
  'EBADF',
  'EBUSY',
  'EDQUOT',
  'EEXIST',
  'EFBIG',
  'EINVAL',
  'EISDIR',
  'EMLINK',
  'ENAMETOOLONG',
  'ENODATA',
  'ENOENT',
  'ENOLCK',
  'ENOSPC',
  'ENOTDIR',
  'ENOTEMPTY',
  'ENOTSUP',
  'EPERM',
  'EROFS',
  'ESTALE',
  'EXDEV',
] as const satisfies (ErrorCode & Errno)[]);

export interface Service {
  handlers: Handlers;
  forget(node: bigint, lookups: number): void;
  warn(message: string): void;
  /** Told of each answer, with `ok` or the errno. */
  observe?(opcode: number, outcome: string, durationMs: number): void;
}

/** Takes the kernel's requests to their handlers, and answers each exactly once. */
export class Dispatcher {
  readonly device: Device;
  /** The FUSE features that both the kernel and the mount have. */
  readonly features = new Set<protocol.Feature>();
  readonly #clock: Clock;
  readonly #ready = deferred();
  readonly #handlers = new Map<number, Handler>();
  readonly #unanswered = new Map<bigint, Request>();
  #service: Service | undefined;
  #refusing = false;
  #lastCaller = 0;
  #requestsInARow = 0;

  constructor(fd: number, clock: Clock) {
    this.#clock = clock;
    this.device = new Device(fd, (message) =>
      this.#receive(parseRequest(message, clock.monotonicMs())),
    );
    void this.device.ended.then(() =>
      this.#ready.reject(new DirPathError('EIO', 'the kernel ended the mount at once')),
    );
  }

  /**
   * Call it in the same turn as the constructor. Resolves once the kernel has agreed on the
   * protocol.
   */
  serve(service: Service): Promise<void> {
    this.#service = service;
    for (const [name, handler] of Object.entries(service.handlers))
      this.#handlers.set(OPCODES[name as keyof Handlers], handler);
    return this.#ready.promise;
  }

  get pending(): number {
    return this.#unanswered.size;
  }

  /** Fails every request from now on, and those under way. */
  refuse(): void {
    this.#refusing = true;
    for (const request of this.#unanswered.values()) this.#fail(request, 'ENOTCONN');
  }

  #receive(request: Request): void {
    const { opcode, body } = request;
    if (opcode === OPCODES.init) this.#initialize(request);
    else if (opcode === OPCODES.interrupt) this.#interrupt(body.readBigUInt64LE());
    else if (opcode === OPCODES.forget)
      this.#service?.forget(request.node, Number(body.readBigUInt64LE()));
    else if (opcode === OPCODES.batchForget) {
      for (let at = 8; at < body.length; at += 16)
        this.#service?.forget(body.readBigUInt64LE(at), Number(body.readBigUInt64LE(at + 8)));
    } else void this.#answer(request);
  }

  async #answer(request: Request): Promise<void> {
    this.#unanswered.set(request.unique, request);
    const handler = this.#handlers.get(request.opcode);
    // On ENOSYS the kernel stops asking, and does the work itself or gives programs the errno that
    // fits the call.
    if (!handler || this.#refusing) return this.#fail(request, handler ? 'ENOTCONN' : 'ENOSYS');
    try {
      const finish = await handler(request);
      if (!this.#unanswered.has(request.unique)) return;
      const parts = finish?.() ?? [];
      this.#unanswered.delete(request.unique);
      this.device.reply(request.unique, 0, Array.isArray(parts) ? parts : [parts]);
      this.#answered(request, 'ok');
    } catch (error) {
      this.#fail(request, this.#errnoOf(error));
    }
  }

  #errnoOf(error: unknown): Errno {
    if (error instanceof Refusal) return error.errno;
    if (error instanceof DirPathError && PASSED_ON.has(error.code)) return error.code as Errno;
    if (!this.#refusing) this.#service?.warn(`a call failed with EIO: ${messageOf(error)}`);
    return 'EIO';
  }

  #fail(request: Request, errno: Errno): void {
    if (!this.#unanswered.delete(request.unique)) return;
    this.device.reply(request.unique, constants.errno[errno]);
    this.#answered(request, errno);
  }

  #answered({ opcode, pid, receivedAtMs }: Request, outcome: string): void {
    const durationMs = this.#clock.monotonicMs() - receivedAtMs;
    // The kernel's own requests, such as a release, name no caller.
    if (pid !== 0 && pid !== this.#lastCaller) {
      this.#lastCaller = pid;
      this.#requestsInARow = 0;
    }
    // Spinning would take a core from the other callers.
    const isAlone = ++this.#requestsInARow >= SOLE_CALLER_REQUESTS;
    if (isAlone && durationMs < QUICK_MS) this.device.expectRequest();
    this.#service?.observe?.(opcode, outcome, durationMs);
  }

  #interrupt(unique: bigint): void {
    const request = this.#unanswered.get(unique);
    if (!request || request.interrupted) return;
    request.interrupted = true;
    const checkAfter = (waitedMs: number): void => {
      this.#clock.after(INTERRUPT_CHECK_MS, () => {
        if (!this.#unanswered.has(unique)) return;
        if (givesUp(request.pid, waitedMs)) this.#fail(request, 'EINTR');
        else checkAfter(waitedMs + INTERRUPT_CHECK_MS);
      });
    };
    checkAfter(INTERRUPT_CHECK_MS);
  }

  #initialize({ unique, body }: Request): void {
    const major = body.readUInt32LE(0);
    const minor = body.readUInt32LE(4);
    if (major !== protocol.MAJOR_VERSION || minor < protocol.OLDEST_MINOR_VERSION) {
      this.device.reply(unique, constants.errno.EPROTO);
      this.#ready.reject(
        new DirPathError(
          'ENOTSUP',
          `the kernel speaks FUSE ${major}.${minor}; use Linux 5.10 or later`,
        ),
      );
      return;
    }
    const offered =
      BigInt(body.readUInt32LE(12)) |
      (body.length > 16 ? BigInt(body.readUInt32LE(16)) << 32n : 0n);
    let agreed = 0n;
    for (const [feature, bit] of Object.entries(FEATURES)) {
      if (!(offered & (1n << BigInt(bit)))) continue;
      agreed |= 1n << BigInt(bit);
      this.features.add(feature as protocol.Feature);
    }
    const reply = zeros(64);
    reply.writeUInt32LE(major, 0);
    reply.writeUInt32LE(Math.min(minor, protocol.MINOR_VERSION), 4);
    reply.writeUInt32LE(body.readUInt32LE(8), 8);
    reply.writeUInt32LE(Number(BigInt.asUintN(32, agreed)), 12);
    reply.writeUInt16LE(MAX_BACKGROUND_REQUESTS, 16);
    reply.writeUInt16LE(MAX_BACKGROUND_REQUESTS * 0.75, 18);
    reply.writeUInt32LE(protocol.MAX_WRITE_BYTES, 20);
    // Times are exact to 1 ns.
    reply.writeUInt32LE(1, 24);
    reply.writeUInt16LE(protocol.MAX_WRITE_BYTES / PAGE_BYTES, 28);
    reply.writeUInt32LE(Number(agreed >> 32n), 32);
    this.device.reply(unique, 0, [reply]);
    this.#ready.resolve();
  }
}
