import fc from 'fast-check';
import { DirPathError } from '../../core/errors.ts';

export const anyBytes = fc
  .uint8Array({ maxLength: 300, size: 'max' })
  .map((bytes) => Buffer.from(bytes));

/**
 * Valid input with a few bytes changed, dropped or added. It gets much further into a decoder than
 * noise does.
 */
export function alteredBytes(valid: fc.Arbitrary<Buffer>): fc.Arbitrary<Buffer> {
  const edit = fc.record({
    at: fc.nat(),
    dropped: fc.nat(2),
    added: fc.array(fc.nat(255), { maxLength: 2 }),
  });
  return fc
    .tuple(valid, fc.array(edit, { minLength: 1, maxLength: 3 }))
    .map(([original, edits]) => {
      const bytes = [...original];
      for (const { at, dropped, added } of edits)
        bytes.splice(at % (bytes.length + 1), dropped, ...added);
      return Buffer.from(bytes);
    });
}

/** The bytes as a socket might deliver them. */
export function cutUp(bytes: Buffer, cuts: number[]): Buffer[] {
  const ends = [...cuts.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  return ends.map((end, index) => bytes.subarray(ends[index - 1] ?? 0, end));
}

/** Any error but DirPath's own is not a clean one, and is thrown on. */
export function valueOrCode<T>(decode: () => T): { value: T } | { code: string } {
  try {
    return { value: decode() };
  } catch (error) {
    if (error instanceof DirPathError) return { code: error.code };
    throw error;
  }
}
