import { pipeline, Readable } from 'node:stream';
import { CsvError, parse } from 'csv-parse';
import { DirPathError } from '../../core/errors.ts';
import { badLine, type Line, labelOf, MAX_LINE_BYTES } from './lines.ts';
import { trimmed } from './paths.ts';
import { type Field, fieldsIn, REQUIRED_FIELDS, type Row } from './trace-fields.ts';

const DELIMITERS = [',', ';', '\t', '|'];
/** A title, or the `sep=` line of a spreadsheet, may come first. */
const MAX_LINES_ABOVE_HEADER = 32;

interface Header {
  line: number;
  delimiter: string;
  headings: string[];
  fields: Map<Field, number>;
}

function findHeader(file: string, lines: Line[]): Header {
  for (const { text, number } of lines.slice(0, MAX_LINES_ABOVE_HEADER)) {
    for (const delimiter of DELIMITERS) {
      // A delimiter within quotes is followed by an odd number of them.
      const headings = text.split(new RegExp(`[${delimiter}](?=(?:[^"]*"[^"]*")*[^"]*$)`));
      if (headings.length < REQUIRED_FIELDS.length) continue;
      const fields = fieldsIn(headings, (cause) => badLine(file, number, cause));
      if (REQUIRED_FIELDS.every((field) => fields.has(field)))
        return { line: number, delimiter, headings, fields };
    }
  }
  throw new DirPathError(
    'EINVAL',
    `${labelOf(file)} has no header that names the columns time, operation and path, nor starts with a JSON object`,
  );
}

/** `first` are the lines that have been taken from `rest` already. */
export async function* csvRows(
  file: string,
  first: Line[],
  rest: AsyncIterable<Line[]>,
): AsyncGenerator<Row> {
  const { line: headerLine, delimiter, headings, fields } = findHeader(file, first);
  // Each byte goes in as one character of UTF-8. Told that it is Latin-1, the parser takes `/` and
  // `_` for spaces.
  const bytesOf = (lines: Line[]): Buffer =>
    Buffer.from(lines.map(({ text }) => `${text}\n`).join(''));
  async function* body(): AsyncGenerator<Buffer> {
    yield bytesOf(first.filter(({ number }) => number > headerLine));
    for await (const lines of rest) yield bytesOf(lines);
  }
  // Where the next record starts, which is also where a quote that never ends began.
  let nextLine = headerLine + 1;
  const parser = parse({
    delimiter,
    record_delimiter: '\n',
    ltrim: true,
    relax_column_count: true,
    relax_quotes: true,
    max_record_size: 2 * MAX_LINE_BYTES,
    on_record(cells, { lines }) {
      const line = nextLine;
      nextLine = headerLine + lines + 1;
      return [String(line), ...cells];
    },
  });
  // A failure reaches the loop below through the parser.
  pipeline(Readable.from(body()), parser, () => {});
  const timeHeading = headings[fields.get('time') as number] as string;
  try {
    for await (const [number, ...cells] of parser as AsyncIterable<string[]>) {
      const line = Number(number);
      const last = cells.findLastIndex((cell) => trimmed(cell) !== '');
      if (last < 0) continue;
      if (last >= headings.length)
        throw badLine(
          file,
          line,
          `it has ${last + 1} fields and the header ${headings.length}; put the path in quotes`,
        );
      const values = Object.fromEntries(
        [...fields].map(([field, at]) => [field, trimmed(cells[at] ?? '')]),
      );
      yield { line, values, timeHeading, hasDecimalComma: delimiter !== ',' };
    }
  } catch (error) {
    throw error instanceof CsvError
      ? badLine(file, nextLine, 'a quote is opened and not closed')
      : error;
  }
}
