import { isUtf8 } from 'node:buffer';
import { DirPathError } from '../../core/errors.ts';
import type { Step } from '../model/step.ts';
import { badLine, type Line, labelOf, linesOf, placeOf } from './lines.ts';
import { bytesOfText, namesOf, quoted, trimmed } from './paths.ts';
import { csvRows } from './trace-csv.ts';
import {
  fieldsIn,
  operationOf,
  REQUIRED_FIELDS,
  type Refuse,
  type Row,
  timeMsOf,
} from './trace-fields.ts';

/** Logs of several threads are seldom in exact order. */
const MAX_DISORDER_MS = 1000;

function objectOf(text: string, refuse: Refuse): object {
  const bytes = Buffer.from(text, 'latin1');
  if (!isUtf8(bytes)) throw refuse('it is not UTF-8; save the trace as UTF-8');
  try {
    const value: unknown = JSON.parse(bytes.toString());
    if (typeof value === 'object' && value !== null && !Array.isArray(value)) return value;
  } catch {
    // Reported below.
  }
  throw refuse(`${quoted(text)} is no JSON object; write one whole object on each line`);
}

function jsonRow(file: string, { text, number }: Line): Row {
  const refuse: Refuse = (cause) => badLine(file, number, cause);
  const pairs = Object.entries(objectOf(text, refuse)).filter(([, value]) => value !== null);
  const headings = pairs.map(([key]) => bytesOfText(key));
  const row: Row = { line: number, values: {}, timeHeading: '', hasDecimalComma: false };
  for (const [field, at] of fieldsIn(headings, refuse)) {
    const value: unknown = pairs[at]?.[1];
    if (typeof value === 'object' || typeof value === 'boolean')
      throw refuse(`the ${field} is neither text nor a number`);
    row.values[field] = bytesOfText(String(value));
    if (field === 'time') row.timeHeading = headings[at] as string;
  }
  return row;
}

async function* rowsOf(file: string): AsyncGenerator<Row> {
  const batches = linesOf(file);
  try {
    const isFilled = ({ text }: Line): boolean => trimmed(text) !== '';
    let first: Line[] = [];
    while (!first.some(isFilled)) {
      const next = await batches.next();
      first = next.value ?? [];
      if (next.done) break;
    }
    const opening = first.find(isFilled);
    if (!opening) return;
    if (opening.isExact)
      throw new DirPathError(
        'EINVAL',
        `${labelOf(file)} has NUL bytes; a trace is CSV or JSON Lines`,
      );
    if (/^\s*[{[]/.test(opening.text)) {
      for (const line of first.filter(isFilled)) yield jsonRow(file, line);
      for await (const lines of batches)
        for (const line of lines.filter(isFilled)) yield jsonRow(file, line);
    } else yield* csvRows(file, first, batches);
  } finally {
    await batches.return(undefined);
  }
}

/**
 * A CSV or JSON Lines trace, as a stream. `prefix` is dropped from the paths that start with it.
 */
export async function* readTrace(file: string, prefix: string[]): AsyncGenerator<Step> {
  let startMs = undefined as number | undefined;
  let atMs = 0;
  for await (const row of rowsOf(file)) {
    const { values } = row;
    const refuse: Refuse = (cause) => badLine(file, row.line, cause);
    const pathOf = (text = ''): string[] => {
      const names = namesOf(text, refuse);
      return prefix.every((name, at) => names[at] === name) ? names.slice(prefix.length) : names;
    };
    const missing = REQUIRED_FIELDS.find((field) => !values[field]);
    if (missing) throw refuse(`the ${missing} is missing`);
    const timeMs = timeMsOf(row, startMs === undefined, refuse);
    startMs ??= timeMs;
    if (timeMs - startMs < atMs - MAX_DISORDER_MS)
      throw refuse(
        `the time ${quoted(values.time as string)} is before an earlier line's; sort the trace by time`,
      );
    atMs = Math.max(atMs, timeMs - startMs);
    const operation = operationOf(values.operation as string, refuse);
    if (operation === 'rename' && !values.to)
      throw refuse('a rename needs its new path, in a column or key named "to"');
    const to = operation === 'rename' ? pathOf(values.to) : undefined;
    yield { atMs, operation, path: pathOf(values.path), to, where: placeOf(file, row.line) };
  }
  if (startMs === undefined) throw new DirPathError('EINVAL', `${labelOf(file)} has no operations`);
}
