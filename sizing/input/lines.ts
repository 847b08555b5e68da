import { createReadStream } from 'node:fs';
import { DirPathError, hasCode, reasonOf } from '../../core/errors.ts';
import { KiB } from '../../core/limits.ts';
import { encodingOf } from '../../core/text.ts';

export const MAX_LINE_BYTES = 64 * KiB;
/** More than the longest path, so that a separator is in it. */
const HEAD_BYTES = 16 * KiB;
const UTF8_MARK = '\xef\xbb\xbf';
const ARCHIVES = [
  {
    at: 0,
    magic: '\x1f\x8b',
    problem: 'is compressed; pipe it through `gzip -dc`, and give - as the file',
  },
  {
    at: 0,
    magic: 'PK\x03\x04',
    problem: 'is a ZIP archive or a workbook; unpack it, or save it as CSV',
  },
  { at: 257, magic: 'ustar\0', problem: 'is an archive; give the output of `tar -tf` instead' },
  { at: 257, magic: 'ustar  \0', problem: 'is an archive; give the output of `tar -tf` instead' },
];

export interface Line {
  /** Bytes, as Latin-1. UTF-16 has been turned into UTF-8. */
  text: string;
  number: number;
  /** It ended with NUL, so it is exactly as it was meant. */
  isExact: boolean;
}

export const labelOf = (file: string): string => (file === '-' ? 'standard input' : file);

export const placeOf = (file: string, line: number): string => `${labelOf(file)}, line ${line}`;

export function badLine(file: string, line: number, cause: string): DirPathError {
  return new DirPathError('EINVAL', `${placeOf(file, line)}: ${cause}`);
}

/**
 * In a listing, a zero byte may also be a separator. So without a mark, UTF-16 must show in a
 * line's end too.
 */
function utf16Of(head: Buffer): string | undefined {
  const encoding = encodingOf(head);
  if (encoding === 'utf-8' || head.length < 2) return undefined;
  const newline = Buffer.from(encoding === 'utf-16le' ? '\n\0' : '\0\n');
  const zeros = head.filter((byte) => byte === 0).length;
  return (head[0] as number) >= 0xfe || (head.includes(newline) && zeros >= head.length / 5)
    ? encoding
    : undefined;
}

/** The first block is whole, however the input arrives. */
async function* blocksOf(file: string): AsyncGenerator<Buffer> {
  let head: Buffer | undefined = Buffer.alloc(0);
  try {
    for await (const block of file === '-' ? process.stdin : createReadStream(file)) {
      const bytes: Buffer = head ? Buffer.concat([head, block]) : block;
      head = head && bytes.length < HEAD_BYTES ? bytes : undefined;
      if (!head) yield bytes;
    }
  } catch (error) {
    throw new DirPathError('EINVAL', `cannot read ${labelOf(file)}: ${reasonOf(error)}`);
  }
  if (head) yield head;
}

async function* textOf(file: string): AsyncGenerator<string> {
  let isFirst = true;
  let decoder = undefined as InstanceType<typeof TextDecoder> | undefined;
  try {
    for await (const block of blocksOf(file)) {
      if (isFirst) {
        const archive = ARCHIVES.find(
          ({ at, magic }) => block.toString('latin1', at, at + magic.length) === magic,
        );
        if (archive) throw new DirPathError('EINVAL', `${labelOf(file)} ${archive.problem}`);
        const encoding = utf16Of(block.subarray(0, HEAD_BYTES));
        decoder = encoding === undefined ? undefined : new TextDecoder(encoding, { fatal: true });
      }
      const text = (
        decoder ? Buffer.from(decoder.decode(block, { stream: true })) : block
      ).toString('latin1');
      yield isFirst && text.startsWith(UTF8_MARK) ? text.slice(UTF8_MARK.length) : text;
      isFirst = false;
    }
    decoder?.decode();
  } catch (error) {
    if (!hasCode(error, 'ERR_ENCODING_INVALID_ENCODED_DATA')) throw error;
    throw new DirPathError(
      'EINVAL',
      `${labelOf(file)} starts as UTF-16 but is not valid as that; save it as UTF-8`,
    );
  }
}

/**
 * A file, or with `-` the standard input, in batches of lines. If NUL occurs at its start, only
 * that ends a line.
 */
export async function* linesOf(file: string): AsyncGenerator<Line[]> {
  let rest = '';
  let count = 0;
  let isExact: boolean | undefined;
  const lineOf = (text: string): Line => {
    count++;
    if (text.length > MAX_LINE_BYTES)
      throw badLine(file, count, `it has more than ${MAX_LINE_BYTES} bytes`);
    if (text.includes('\0'))
      throw badLine(file, count, 'it has a NUL byte, but the lines before it end in newlines');
    return { text, number: count, isExact: isExact === true };
  };
  for await (const text of textOf(file)) {
    isExact ??= text.includes('\0');
    // A carriage return at the end of a block may be half of a line's end.
    const texts = (rest + text).split(isExact ? '\0' : /\r?\n|\r(?!$)/);
    rest = texts.pop() as string;
    yield texts.map(lineOf);
    if (rest.length > MAX_LINE_BYTES) lineOf(rest);
  }
  if (rest !== '') yield [lineOf(isExact ? rest : rest.replace(/\r$/, ''))];
}
