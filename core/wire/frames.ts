import { DirPathError } from '../errors.ts';

export const LENGTH_BYTES = 4;

export function lengthPrefix(length: number): Buffer {
  const prefix = Buffer.allocUnsafe(LENGTH_BYTES);
  prefix.writeUInt32BE(length);
  return prefix;
}

/** Cuts a byte stream into frames, each a big-endian 32-bit length and that many bytes. */
export class FrameReader {
  maxFrameBytes: number;
  /** The prefix or body that the input so far has only begun. */
  #partial: Buffer | undefined;
  #filled = 0;
  #bodyBytes: number | undefined;

  constructor(maxFrameBytes: number) {
    this.maxFrameBytes = maxFrameBytes;
  }

  /**
   * Lazy, so that a frame can raise the limit for the one behind it. No frame shares its bytes with
   * the input.
   */
  *read(input: Buffer): Generator<Buffer> {
    let at = 0;
    while (at < input.length || this.#bodyBytes === 0) {
      const wanted = this.#bodyBytes ?? LENGTH_BYTES;
      let piece: Buffer;
      if (this.#bodyBytes === undefined && !this.#partial && input.length - at >= wanted) {
        piece = input.subarray(at, at + wanted);
        at += wanted;
      } else {
        this.#partial ??= Buffer.allocUnsafe(wanted);
        const copied = input.copy(this.#partial, this.#filled, at);
        at += copied;
        this.#filled += copied;
        if (this.#filled < wanted) return;
        piece = this.#partial;
        this.#partial = undefined;
        this.#filled = 0;
      }
      if (this.#bodyBytes === undefined) {
        this.#bodyBytes = piece.readUInt32BE();
        if (this.#bodyBytes > this.maxFrameBytes)
          throw frameTooLong(this.#bodyBytes, this.maxFrameBytes);
      } else {
        this.#bodyBytes = undefined;
        yield piece;
      }
    }
  }
}

export function frameTooLong(bytes: number, limit: number): DirPathError {
  return new DirPathError('EMSGSIZE', `a frame of ${bytes} bytes is over the limit of ${limit}`);
}
