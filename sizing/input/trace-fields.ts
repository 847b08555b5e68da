import { OPERATIONS, type Operation } from '../model/step.ts';
import { quoted, trimmed } from './paths.ts';

const FIELDS = {
  time: /^(?:time|timestamp|ts|t|date|datetime|seconds)(s|sec|seconds|ms|us|ns)?$/,
  operation: /^(?:operation|op)$/,
  path: /^(?:path|file|filename|filepath|from|source|oldpath)$/,
  to: /^(?:to|target|destination|dest|newpath)$/,
};
export type Field = keyof typeof FIELDS;
export const REQUIRED_FIELDS: Field[] = ['time', 'operation', 'path'];

const UNIT_MS: Record<string, number> = {
  s: 1000,
  sec: 1000,
  seconds: 1000,
  ms: 1,
  us: 1e-3,
  ns: 1e-6,
};
/** As seconds since 1970, this is in the year 5138. As milliseconds it is in 1973. */
const MAX_SECONDS = 1e11;
/** 2020 to 2040, as a spreadsheet counts days. */
const SERIAL_DAYS = { from: 43_831, to: 51_136 };
const NUMBER = /^[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?$/i;
const ISO_TIME =
  /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(Z|UTC|[+-]\d\d(?::?\d\d)?)?$/i;

const SYNONYMS: Record<Operation, string[]> = {
  stat: ['lstat', 'lookup', 'getattr', 'access', 'open', 'read', 'readlink', 'getxattr'],
  list: ['ls', 'readdir', 'opendir'],
  setattr: ['write', 'close', 'chmod', 'chown', 'truncate', 'utimes', 'setxattr'],
  create: ['creat', 'mknod', 'symlink'],
  mkdir: [],
  unlink: ['delete', 'remove', 'rm'],
  rmdir: [],
  rename: ['move', 'mv'],
};
const BY_NAME = new Map(
  OPERATIONS.flatMap((each) => [each, ...SYNONYMS[each]].map((name) => [name, each])),
);

/** One line of a trace. */
export interface Row {
  line: number;
  values: Partial<Record<Field, string>>;
  /** The heading of the time, which may name its unit. */
  timeHeading: string;
  /** Commas separate nothing in this file, so one in a number is its decimal mark. */
  hasDecimalComma: boolean;
}

export type Refuse = (cause: string) => Error;

const plain = (heading: string): string =>
  heading
    .toLowerCase()
    .replace('\xc2\xb5', 'u')
    .replace(/[^a-z0-9]/g, '');

/** The position of each field among the headings. Other columns are ignored. */
export function fieldsIn(headings: string[], refuse: Refuse): Map<Field, number> {
  const fields = new Map<Field, number>();
  for (const [at, heading] of headings.map(plain).entries()) {
    const field = (Object.keys(FIELDS) as Field[]).find((name) => FIELDS[name].test(heading));
    if (!field) continue;
    const earlier = headings[fields.get(field) ?? -1];
    if (earlier)
      throw refuse(
        `${quoted(earlier)} and ${quoted(headings[at] as string)} both name the ${field}; rename one`,
      );
    fields.set(field, at);
  }
  return fields;
}

export function operationOf(text: string, refuse: Refuse): Operation {
  const operation = BY_NAME.get(trimmed(text).toLowerCase());
  if (!operation)
    throw refuse(`unknown operation ${quoted(text)}; use one of ${OPERATIONS.join(', ')}`);
  return operation;
}

function parseIso(text: string): number {
  const [, day = '', time = '', zone = 'Z'] = ISO_TIME.exec(text.replaceAll('/', '-')) ?? [];
  // Date.parse takes 30 February for a day in March.
  if (new Date(day).toJSON()?.slice(0, 10) !== day) return Number.NaN;
  const offset = /^[+-]/.test(zone)
    ? zone.replace(/^(...):?(..)?$/, (_, hours, minutes = '00') => `${hours}:${minutes}`)
    : 'Z';
  return Date.parse(`${day}T${time.replace(',', '.')}${offset}`);
}

export function timeMsOf(
  { values, timeHeading, hasDecimalComma }: Row,
  isFirst: boolean,
  refuse: Refuse,
): number {
  const text = trimmed(values.time ?? '');
  const number = hasDecimalComma ? text.replace(',', '.') : text;
  const unitMs = UNIT_MS[FIELDS.time.exec(plain(timeHeading))?.[1] ?? ''];
  const timeMs = NUMBER.test(number) ? Number(number) * (unitMs ?? 1000) : parseIso(text);
  if (!Number.isFinite(timeMs))
    throw refuse(
      `the time ${quoted(text)} is neither a number such as 12.5 nor a time such as 2026-01-31T12:00:00Z`,
    );
  if (!unitMs && Number(number) >= MAX_SECONDS)
    throw refuse(
      `the time ${text} is too large for seconds; name the column time_ms, time_us or time_ns`,
    );
  if (!unitMs && isFirst && Number(number) >= SERIAL_DAYS.from && Number(number) < SERIAL_DAYS.to)
    throw refuse(
      `the time ${text} may be a spreadsheet's date; write it as 2026-01-31T12:00:00, or name the column time_s`,
    );
  return timeMs;
}
