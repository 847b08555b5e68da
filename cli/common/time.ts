import { InvalidArgumentError } from 'commander';

// Times as people type them. What could mean two instants is refused, since the wrong one gives the
// wrong file.

/** Gives the instant, from what the cluster's clock says now. */
export type Time = (nowMs: number) => number;

const EXAMPLES =
  'Give a time such as "2026-03-01 14:30", 2026-03-01T13:30:00Z, "yesterday 17:00" or "10m ago".';
const MINUTE_MS = 60_000;
const DAY_MS = 86_400_000;
const UNITS = [
  { names: /^(ms|milliseconds?)$/, ms: 1 },
  { names: /^(s|secs?|seconds?)$/, ms: 1000 },
  { names: /^(m|mins?|minutes?)$/, ms: MINUTE_MS },
  { names: /^(h|hrs?|hours?)$/, ms: 60 * MINUTE_MS },
  { names: /^(d|days?)$/, ms: DAY_MS },
  { names: /^(w|weeks?)$/, ms: 7 * DAY_MS },
];
const MONTHS = [
  'january',
  'february',
  'march',
  'april',
  'may',
  'june',
  'july',
  'august',
  'september',
  'october',
  'november',
  'december',
];

const AMOUNT = /(\d+(?:\.\d+)?|an?(?= )) ?([a-z]+),? ?(?:and )?/g;
const CLOCK =
  /(?<![\d:+-])(\d{1,2})(?:(?::(\d\d))(?::(\d\d)(?:[.,](\d+))?)?(?: ?([ap])\.?m\.?)?| ?([ap])\.?m\.?)(?!\d)/;
const OFFSET =
  /^ ?(?:utc|gmt)? ?([+-])(\d{1,2})(?::?(\d\d))?(?![\d/.-])(?: \(?[a-z]{3,5}\)?(?= |$))?/;
const WEEKDAY = /^(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?\b ?/;

interface Day {
  year: number;
  month: number;
  day: number;
}

interface Clock {
  hour: number;
  minute: number;
  second: number;
  ms: number;
}

const MIDNIGHT: Clock = { hour: 0, minute: 0, second: 0, ms: 0 };

function refuse(why: string): never {
  throw new InvalidArgumentError(why);
}

function agoMs(text: string): number | undefined {
  const amounts = text.replace(/^(now ?)?- ?| ago$/g, '');
  if (amounts === '' || amounts.replace(AMOUNT, '') !== '') return undefined;
  let total = 0;
  for (const [, amount = '', unit = ''] of amounts.matchAll(AMOUNT)) {
    const ms = UNITS.find(({ names }) => names.test(unit))?.ms;
    if (ms === undefined) return undefined;
    total += (amount.startsWith('a') ? 1 : Number(amount)) * ms;
  }
  return Math.round(total);
}

/** A year of undefined is the present one. */
function parseDay(text: string): { year: number | undefined; month: number; day: number } {
  const [, year, , month, day] = /^(\d{4})([-/.])(\d{1,2})\2(\d{1,2})$/.exec(text) ?? [];
  if (year) return { year: Number(year), month: Number(month), day: Number(day) };
  if (/^\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}$/.test(text))
    refuse('The day and the month could be either way round. Write the date as YEAR-MONTH-DAY.');
  const [, first = '', second = '', lastYear] =
    /^(\w+)\.?[ -](\w+)\.?(?:[ -](\d{4}))?$/.exec(text) ?? [];
  const [name, number] = /^\d/.test(first) ? [second, first] : [first, second];
  const index = MONTHS.findIndex((full) => name.length >= 3 && full.startsWith(name));
  if (index === -1 || !/^\d{1,2}(st|nd|rd|th)?$/.test(number)) refuse(EXAMPLES);
  return {
    year: lastYear ? Number(lastYear) : undefined,
    month: index + 1,
    day: Number.parseInt(number, 10),
  };
}

function parseClock([, hours, minutes, seconds, fraction = '', ...halves]: RegExpExecArray): Clock {
  const half = halves.find(Boolean);
  const [hour = 0, minute = 0, second = 0] = [hours, minutes, seconds].map((digits) =>
    Number(digits ?? 0),
  );
  if (minute > 59 || second > 59 || hour > (half ? 12 : 23) || (half && hour === 0))
    refuse('There is no such time of day.');
  const afternoon = half === 'p' ? 12 : 0;
  return {
    hour: half ? (hour % 12) + afternoon : hour,
    minute,
    second,
    ms: Number(fraction.padEnd(3, '0').slice(0, 3)),
  };
}

const localOffsetMs = (atMs: number): number => -new Date(atMs).getTimezoneOffset() * MINUTE_MS;

function instantOf({ year, month, day }: Day, clock: Clock, offsetMs: number | undefined): number {
  const asUtc = Date.UTC(year, month - 1, day, clock.hour, clock.minute, clock.second, clock.ms);
  if (new Date(asUtc).getUTCMonth() !== month - 1 || year < 1970)
    refuse('There is no such date, or it is before 1970.');
  if (offsetMs !== undefined) return asUtc - offsetMs;
  const offsets = new Set([asUtc - DAY_MS, asUtc + DAY_MS].map(localOffsetMs));
  const [fitting, other] = [...offsets].filter(
    (offset) => localOffsetMs(asUtc - offset) === offset,
  );
  if (fitting === undefined || other !== undefined)
    refuse(
      `The clocks changed, so that local time ${other === undefined ? 'was skipped' : 'came twice'}. Add an offset, such as +01:00.`,
    );
  return asUtc - fitting;
}

/** Takes the time of day and its zone out of the text. */
function splitClock(text: string): {
  rest: string;
  clock: Clock | undefined;
  offsetMs: number | undefined;
} {
  const match = CLOCK.exec(text);
  const [before, after] = match
    ? [text.slice(0, match.index), text.slice(match.index + match[0].length)]
    : [text, ''];
  const [zone = '', sign, hours, minutes] = OFFSET.exec(after) ?? [];
  if (Number(hours) > 14 || Number(minutes) > 59) refuse('There is no such offset from UTC.');
  let offsetMs = sign
    ? Number(`${sign}1`) * (Number(hours) * 60 + Number(minutes ?? 0)) * MINUTE_MS
    : undefined;
  const words = `${before} ${after.slice(zone.length)}`
    .split(/[ ,]+/)
    .filter((word) => word && word !== 'at');
  const rest = words.filter((word) => !['z', 'utc', 'gmt'].includes(word));
  if (rest.length < words.length) offsetMs ??= 0;
  const named = rest.find(
    (word) => /^([a-z]{1,3}[sd]t|[cew]et|msk)$/.test(word) && !['august', 'last'].includes(word),
  );
  if (named)
    refuse(
      `"${named.toUpperCase()}" can name several zones. Give the offset instead, such as +01:00.`,
    );
  return { rest: rest.join(' '), clock: match ? parseClock(match) : undefined, offsetMs };
}

function parseCalendar(text: string): Time {
  const { rest, clock, offsetMs } = splitClock(text);
  const daysBack = ['today', 'yesterday'].indexOf(rest || (clock ? 'today' : '?'));
  if (rest === 'yesterday' && !clock)
    refuse('Add the time of day, as in "yesterday 17:00", or write "1d ago".');
  const named = daysBack === -1 ? parseDay(rest.replace(WEEKDAY, '')) : undefined;
  return (nowMs) => {
    const today = new Date(
      nowMs + (offsetMs ?? localOffsetMs(nowMs)) - Math.max(0, daysBack) * DAY_MS,
    );
    const day = {
      year: named?.year ?? today.getUTCFullYear(),
      month: named?.month ?? today.getUTCMonth() + 1,
      day: named?.day ?? today.getUTCDate(),
    };
    return instantOf(day, clock ?? MIDNIGHT, offsetMs);
  };
}

function parse(given: string): Time {
  if (/\d ?M\b/.test(given))
    refuse('"M" could be minutes or months. Write "m" for minutes, or give days.');
  const text = given
    .normalize('NFKC')
    .toLowerCase()
    .replace(/[\u2010-\u2015\u2212]/g, '-')
    .replace(/\s+/g, ' ')
    .trim()
    .replace(/^(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)(\d\d)/, '$1-$2-$3 $4:$5:$6')
    .replace(/(?<=\d)[t_](?=\d)/, ' ')
    // Git puts the year between the time and its offset.
    .replace(/(:\d\d) (\d{4}) ([+-]\d{4})$/, '$1 $3 $2');
  if (text === 'now') return (nowMs) => nowMs;
  const [, seconds, fraction = ''] = /^(?:@|(?=\d{10}\b))(\d{1,10})(?:\.(\d+))?$/.exec(text) ?? [];
  if (seconds) return () => Number(seconds) * 1000 + Number(fraction.padEnd(3, '0').slice(0, 3));
  // Milliseconds, microseconds, or the nanoseconds that `stat --json` prints.
  if (/^@?\d{13}(\d{3}){0,2}$/.test(text)) return () => Number(text.replace('@', '').slice(0, 13));
  const ago = agoMs(text);
  return ago === undefined ? parseCalendar(text) : (nowMs) => nowMs - ago;
}

/** Without a zone, a time is in this machine's. A date alone is its first instant. */
export function time(given: string): Time {
  const parsed = parse(given);
  // So that a date which does not exist is refused with the other mistakes in the arguments.
  parsed(Date.now());
  return (nowMs) => Math.max(0, parsed(nowMs));
}
