import { once } from 'node:events';
import { displayName } from '../../core/display.ts';
import type { Attributes } from '../../core/protocol/values.ts';

const PROGRESS_MS = 200;

export async function print(...parts: (string | Buffer)[]): Promise<void> {
  if (!process.stdout.write(Buffer.concat(parts.map((part) => Buffer.from(part)))))
    await once(process.stdout, 'drain');
}

export function printJson(value: unknown): Promise<void> {
  return print(
    JSON.stringify(value, (_, field) => (typeof field === 'bigint' ? String(field) : field), 2),
    '\n',
  );
}

/** Exact bytes for a program, escaped for a terminal. */
export function nameForOutput(name: Buffer): string | Buffer {
  return process.stdout.isTTY ? displayName(name) : name;
}

export function formatTable(rows: (string | number)[][]): string {
  const widths =
    rows[0]?.map((_, column) => Math.max(...rows.map((row) => String(row[column]).length))) ?? [];
  const line = (row: (string | number)[]): string =>
    row.map((cell, column) => String(cell).padEnd(widths[column] ?? 0)).join('  ');
  return rows.map((row) => `${line(row).trimEnd()}\n`).join('');
}

export function formatBytes(bytes: number): string {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return power === 0 ? `${bytes} B` : `${(bytes / 1024 ** power).toFixed(1)} ${' KMGTP'[power]}iB`;
}

export function formatMode({ type, mode }: Attributes): string {
  const triplet = (shift: number, special: number, letter: string): string => {
    const [read, write, execute] = [4, 2, 1].map((bit) => (mode >> shift) & bit);
    let last = execute ? 'x' : '-';
    if (mode & special) last = execute ? letter : letter.toUpperCase();
    return `${read ? 'r' : '-'}${write ? 'w' : '-'}${last}`;
  };
  return (
    {
      file: '-',
      directory: 'd',
      symlink: 'l',
      fifo: 'p',
      socket: 's',
      characterDevice: 'c',
      blockDevice: 'b',
    }[type] +
    triplet(6, 0o4000, 's') +
    triplet(3, 0o2000, 's') +
    triplet(0, 0o1000, 't')
  );
}

export function formatTime(nanoseconds: bigint): string {
  return new Date(Number(nanoseconds / 1_000_000n)).toISOString();
}

/** Keeps one line up to date on a terminal, and prints nothing elsewhere. */
export async function withProgress<T>(line: () => string, work: () => Promise<T>): Promise<T> {
  if (!process.stderr.isTTY) return work();
  const timer = setInterval(() => process.stderr.write(`\r${line()}\x1b[K`), PROGRESS_MS);
  try {
    return await work();
  } finally {
    clearInterval(timer);
    process.stderr.write('\r\x1b[K');
  }
}
