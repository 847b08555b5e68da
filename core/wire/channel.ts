import { decode, encodeInPieces, lengthOf } from '../codec.ts';
import { type Cancel, type Clock, every, type Socket } from '../environment.ts';
import { DirPathError, messageOf } from '../errors.ts';
import { KiB, MAX_BYTES_IN_FLIGHT, MAX_FRAME_BYTES, MAX_HANDSHAKE_FRAME_BYTES } from '../limits.ts';
import { WriteCoalescer } from '../write-coalescer.ts';
import { FrameReader, frameTooLong, lengthPrefix } from './frames.ts';

const TICK_MS = 1000;
/**
 * Counted in ticks, not by the clock, so that our own pause is not taken for the peer's silence.
 */
const MAX_SILENT_TICKS = 8;
/** For pieces of less than this on average, one copy costs less than a vector of writes. */
const COALESCE_BYTES = 8 * KiB;

export interface ChannelOwner {
  /** Throwing closes the channel. */
  message(value: unknown, bytes: number): void;
  closed(error: DirPathError): void;
}

/** Messages over a socket: framed, written once per tick, and kept alive by empty frames. */
export class Channel {
  readonly #socket: Socket;
  readonly #coalescer: WriteCoalescer;
  readonly #owner: ChannelOwner;
  readonly #reader = new FrameReader(MAX_HANDSHAKE_FRAME_BYTES);
  readonly #stopTicking: Cancel;
  #outbox: Buffer[] = [];
  #outboxBytes = 0;
  #silentTicks = 0;
  #sentSinceTick = false;
  #admitted = false;
  #closed = false;

  constructor(socket: Socket, clock: Clock, owner: ChannelOwner) {
    this.#socket = socket;
    this.#coalescer = new WriteCoalescer(clock, () => this.#flush());
    this.#owner = owner;
    this.#stopTicking = every(clock, TICK_MS, () => this.#tick());
    socket.attach({
      data: (bytes) => this.#receive(bytes),
      closed: (reason) => this.close(new DirPathError('ECONNRESET', reason)),
    });
  }

  /** Ends the handshake's limits on frame size and time. */
  admit(): void {
    this.#admitted = true;
    this.#reader.maxFrameBytes = MAX_FRAME_BYTES;
  }

  send(value: unknown, lazy = false): void {
    const pieces = encodeInPieces(value);
    const bytes = lengthOf(pieces);
    if (bytes > MAX_FRAME_BYTES) throw frameTooLong(bytes, MAX_FRAME_BYTES);
    this.#enqueue(pieces, bytes, lazy);
  }

  close(error: DirPathError): void {
    if (this.#closed) return;
    this.#flush();
    this.#closed = true;
    this.#stopTicking();
    this.#socket.close();
    this.#owner.closed(error);
  }

  #enqueue(pieces: Buffer[], bytes: number, lazy: boolean): void {
    if (this.#closed) return;
    this.#coalescer.request(lazy);
    this.#outbox.push(lengthPrefix(bytes), ...pieces);
    this.#outboxBytes += bytes;
    this.#sentSinceTick = true;
    if (this.#outboxBytes + this.#socket.unsentBytes() > MAX_BYTES_IN_FLIGHT) {
      this.close(new DirPathError('ECONNRESET', 'the peer does not read what it is sent'));
    }
  }

  #flush(): void {
    if (this.#outbox.length === 0) return;
    const areSmall = this.#outboxBytes < COALESCE_BYTES * this.#outbox.length;
    const pieces = areSmall ? [Buffer.concat(this.#outbox)] : this.#outbox;
    this.#outbox = [];
    this.#outboxBytes = 0;
    this.#socket.write(pieces);
  }

  #receive(bytes: Buffer): void {
    // A socket that is closing can still deliver, and the reader may be in the midst of a frame
    // that it refused.
    if (this.#closed) return;
    if (this.#admitted) this.#silentTicks = 0;
    try {
      for (const frame of this.#reader.read(bytes)) {
        if (this.#closed) return;
        if (frame.length > 0) this.#owner.message(decode(frame), frame.length);
      }
    } catch (error) {
      this.close(
        error instanceof DirPathError ? error : new DirPathError('EPROTO', messageOf(error)),
      );
    }
  }

  #tick(): void {
    if (++this.#silentTicks > MAX_SILENT_TICKS) {
      this.close(new DirPathError('ECONNRESET', `no answer for ${MAX_SILENT_TICKS} s`));
    } else if (!this.#sentSinceTick) {
      this.#enqueue([], 0, false);
    }
    this.#sentSinceTick = false;
  }
}
