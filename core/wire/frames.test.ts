import fc from 'fast-check';
import { expect, test } from 'vitest';
import { alteredBytes, anyBytes, cutUp, valueOrCode } from '../../test/support/hostile-bytes.ts';
import { FrameReader, LENGTH_BYTES, lengthPrefix } from './frames.ts';

const LIMIT = 300;
const bodies = fc.array(fc.oneof(anyBytes, fc.constant(Buffer.alloc(0))));
const cuts = fc.array(fc.nat(), { maxLength: 40 });

const framed = (frames: Buffer[]) =>
  Buffer.concat(frames.flatMap((body) => [lengthPrefix(body.length), body]));

function readAll(pieces: Buffer[]): { frames: Buffer[]; code?: string } {
  const reader = new FrameReader(LIMIT);
  const frames: Buffer[] = [];
  const result = valueOrCode(() => {
    for (const piece of pieces) for (const frame of reader.read(piece)) frames.push(frame);
  });
  return 'code' in result ? { frames, code: result.code } : { frames };
}

test('frames come out as they went in, however the stream is cut', () => {
  fc.assert(
    fc.property(
      bodies,
      cuts,
      (frames, at) => void expect(readAll(cutUp(framed(frames), at))).toEqual({ frames }),
    ),
  );
});

test('a stream that breaks off gives exactly the frames that are whole', () => {
  fc.assert(
    fc.property(bodies, fc.nat(), cuts, (frames, end, at) => {
      const stream = framed(frames);
      const arrived = stream.subarray(0, end % (stream.length + 1));
      const whole = frames.filter(
        (_, index) => framed(frames.slice(0, index + 1)).length <= arrived.length,
      );
      expect(readAll(cutUp(arrived, at))).toEqual({ frames: whole });
    }),
  );
});

test('any bytes give frames within the limit, and EMSGSIZE as soon as a length is over it', () => {
  fc.assert(
    fc.property(fc.oneof(anyBytes, alteredBytes(bodies.map(framed))), cuts, (bytes, at) => {
      const { frames, code } = readAll(cutUp(bytes, at));
      const consumed = framed(frames);
      expect(bytes.subarray(0, consumed.length).equals(consumed)).toBe(true);
      expect(frames.every((frame) => frame.length <= LIMIT)).toBe(true);
      const rest = bytes.subarray(consumed.length);
      const claimed = rest.length >= LENGTH_BYTES ? rest.readUInt32BE() : 0;
      expect(code).toBe(claimed > LIMIT ? 'EMSGSIZE' : undefined);
      expect(rest.length < LENGTH_BYTES + claimed || code !== undefined).toBe(true);
    }),
    { numRuns: 1000 },
  );
});

test('a frame stays as it is when the buffer that it was read from is used again', () => {
  const input = framed([Buffer.from('first'), Buffer.from('second')]);
  const { frames } = readAll([input]);
  input.fill(0);
  expect(frames.map(String)).toEqual(['first', 'second']);
});
