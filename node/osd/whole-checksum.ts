import type { BlobRow } from '../schema/values.ts';
import { BLOCK_BYTES } from '../storage/blobs.ts';

// A CRC-32 is a polynomial over the bits 0 and 1, with the factor of x^0 in its top bit. The CRC of
// two runs of bytes, one after the other, is the first's times x^(bits of the second), plus the
// second's.

const MODULUS = 0xedb88320;
const ONE = 0x80000000;
const X_TO_THE_8 = ONE >>> 8;

function multiply(left: number, right: number): number {
  let product = 0;
  let term = right;
  for (let bit = ONE; bit !== 0; bit >>>= 1) {
    if (left & bit) product ^= term;
    term = term & 1 ? (term >>> 1) ^ MODULUS : term >>> 1;
  }
  return product;
}

/** x to the power of the bits in so many bytes. */
function shiftOf(bytes: number): number {
  let shift = ONE;
  let square = X_TO_THE_8;
  for (let rest = bytes; rest > 0; rest >>>= 1) {
    if (rest & 1) shift = multiply(shift, square);
    square = multiply(square, square);
  }
  return shift;
}

const BLOCK_SHIFT = shiftOf(BLOCK_BYTES);

/** The CRC-32 of a whole chunk from those of its blocks, which spares a second pass over it. */
export function wholeChecksum({ size, checksums }: BlobRow): number {
  let whole = 0;
  for (const [block, checksum] of checksums.entries()) {
    const restBytes = size - block * BLOCK_BYTES;
    whole = multiply(whole, restBytes < BLOCK_BYTES ? shiftOf(restBytes) : BLOCK_SHIFT) ^ checksum;
  }
  return whole >>> 0;
}
