import { Readable, Writable } from 'node:stream';
import { CHUNK_BYTES } from '../../core/limits.ts';
import type { FileHandle } from './file-handle.ts';

/** Several chunks at a time, so that they travel side by side. */
const WINDOW_BYTES = 4 * CHUNK_BYTES;

export function readStream(
  open: () => Promise<FileHandle>,
  start: number,
  length: number,
): Readable {
  async function* windows(): AsyncGenerator<Buffer> {
    const file = await open();
    try {
      for (let done = 0; ; done += WINDOW_BYTES) {
        const bytes = await file.read(start + done, Math.min(WINDOW_BYTES, length - done));
        if (bytes.length > 0) yield bytes;
        if (bytes.length < WINDOW_BYTES) return;
      }
    } finally {
      await file.close();
    }
  }
  return Readable.from(windows(), { objectMode: false });
}

/** A null `start` appends. */
export function writeStream(open: () => Promise<FileHandle>, start: number | null): Writable {
  let file: FileHandle | undefined;
  let written = 0;
  let pending: Buffer[] = [];
  let pendingBytes = 0;

  async function flush(keepPartialChunk: boolean): Promise<void> {
    const all = Buffer.concat(pending);
    const data = all.subarray(
      0,
      keepPartialChunk ? all.length - (all.length % CHUNK_BYTES) : all.length,
    );
    pending = [all.subarray(data.length)];
    pendingBytes -= data.length;
    await (start === null ? file?.append(data) : file?.write(start + written, data));
    written += data.length;
  }

  return new Writable({
    construct(done) {
      open().then((opened) => {
        file = opened;
        done();
      }, done);
    },
    write(data: Buffer, _, done) {
      // Copied, since the writer may reuse its buffer as soon as it is called back.
      pending.push(Buffer.from(data));
      pendingBytes += data.length;
      if (pendingBytes < WINDOW_BYTES) done();
      else flush(true).then(() => done(), done);
    },
    final(done) {
      flush(false).then(() => done(), done);
    },
    destroy(error, done) {
      Promise.resolve(file?.close()).then(() => done(error), done);
    },
  });
}
