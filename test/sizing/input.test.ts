import { execFileSync } from 'node:child_process';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { readBench } from '../../sizing/input/bench.ts';
import { readDirectory } from '../../sizing/input/directory.ts';
import { readListing } from '../../sizing/input/listing.ts';
import type { Source } from '../../sizing/input/source.ts';
import { readTrace } from '../../sizing/input/trace.ts';
import { makePlan } from '../../sizing/plan.ts';
import { fileOf, numbered, OPTIONS, scratch, treeOf } from './stage.ts';

const textOf = (names: string[]): string => Buffer.from(names.join('/'), 'latin1').toString();
const pathsOf = ({ tree }: Source): string[] =>
  tree
    .entries()
    .map((entry) => textOf(entry.path) + (entry.children ? '/' : ''))
    .sort();
const listed = async (content: string | Buffer) => pathsOf(await readListing(fileOf(content)));

const SAVED: Record<string, (text: string) => string | Buffer> = {
  'as it is': (text) => text,
  'without a last newline': (text) => text.trimEnd(),
  'with a byte-order mark': (text) => `\ufeff${text}`,
  'with CRLF': (text) => text.replaceAll('\n', '\r\n'),
  'with spaces at the ends of lines': (text) => text.replaceAll('\n', ' \n'),
  'with CR': (text) => text.replaceAll('\n', '\r'),
  'with blank lines': (text) => `\n${text.replaceAll('\n', '\n \n')}`,
  'as UTF-16LE': (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
  'as UTF-16BE': (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  'as UTF-16 without a mark': (text) => Buffer.from(text, 'utf16le'),
};

describe('a listing', () => {
  const PATHS = ['a/', 'a/café ☕', 'a/empty/', 'b'];

  test.each(Object.entries(SAVED))('is read %s', async (_, save) => {
    expect(await listed(save('a/café ☕\na/empty/\nb\n'))).toEqual(PATHS);
  });

  test('gives the same tree from find, tar, git and the directory itself', async () => {
    const parent = scratch();
    const top = join(parent, 'top');
    mkdirSync(join(top, 'a/b'), { recursive: true });
    for (const name of ['a/b/café', 'a/with space', 'z']) writeFileSync(join(top, name), '');
    symlinkSync('a', join(top, 'link'));
    const expected = ['a/', 'a/b/', 'a/b/café', 'a/with space', 'link', 'z'];
    expect(pathsOf(await readDirectory(Buffer.from(top)))).toEqual(expected);
    for (const command of [
      'find .',
      'find . -print0',
      'find "$PWD" -depth',
      'find ../top ! -type d',
      'tar -C .. -c top | tar -t --quoting-style=literal',
      'git init -q && git add . && git -c core.quotePath=true ls-files',
      'git ls-files -z',
    ])
      expect(await listed(execFileSync('bash', ['-c', command], { cwd: top })), command).toEqual(
        expected,
      );
  });

  test('keeps every byte of names that end in NUL, and does not take them for UTF-16', async () => {
    expect(await listed('a\0b\0c\0')).toEqual(['a', 'b', 'c']);
    expect(await listed('.\0./two\nlines\0./Icon\r\0./"q"\0')).toEqual([
      '"q"',
      'Icon\r',
      'two\nlines',
    ]);
    expect((await readListing(fileOf(Buffer.of(0xe9, 10, 0xe8, 10)))).tree.size).toBe(2);
  });

  test('may come from Windows', async () => {
    expect(await listed('C:\\data\\a\\x\r\nC:\\data\\b\r\n')).toEqual(['a/', 'a/x', 'b']);
  });

  test('is the same across the blocks that it is read in', async () => {
    const paths = numbered(30_000, (n) => `é😀${n}`).sort();
    const text = `${paths.join('\r\n')}\r\n`;
    expect(await listed(Buffer.from(`\ufeff${text}`, 'utf16le'))).toEqual(paths);
    await expect(listed(`${text}${'x'.repeat(256)}`)).rejects.toThrow(
      'line 30001: a name has at most 255 bytes',
    );
  });

  test.each([
    ['a\n-rw-r--r-- root/root 0 2026-01-01 00:00 a\n', /line 2: .* leave out -v/],
    ["a\nb\nfind: 'c': Permission denied\n", /line 3: .* keep error messages out/],
    [`${'a/'.repeat(2048)}b`, /line 1: a path has at most 4095 bytes/],
    [`a\n${'b'.repeat(200_000)}`, /line 2: it has more than 65536 bytes/],
    ['a\0\0b', /line 2: two NUL bytes/],
    ['a\\b\na\\c\n', /backslashes/],
    [gzipSync('a\n'), /is compressed/],
    [Buffer.of(0xff, 0xfe, 0x61), /not valid/],
  ])('that is bad names the cause (%#)', async (content, message) => {
    await expect(listed(content)).rejects.toThrow(message);
  });
});

describe('a trace', () => {
  async function traced(content: string | Buffer, prefix: string[] = []): Promise<string[]> {
    const steps = [];
    for await (const { atMs, operation, path, to } of readTrace(fileOf(content), prefix))
      steps.push([atMs, operation, textOf(path), ...(to ? [textOf(to)] : [])].join(' '));
    return steps;
  }
  const STEPS = ['0 stat a/café', '1500 rename a/x,y b/z'];
  const CSV = 'time,operation,path,to\n10,stat,/a/café,\n11.5,rename,"/a/x,y",/b/z\n';
  const JSONL =
    '{"time":10,"op":"stat","path":"/a/caf\\u00e9","to":null}\n{"Time":"11.5","OP":"mv","Path":"a/x,y","To":"b/z"}\n';

  test.each(Object.entries(SAVED))('is read %s', async (_, save) => {
    expect(await traced(save(CSV))).toEqual(STEPS);
    expect(await traced(save(JSONL))).toEqual(STEPS);
  });

  test.each([
    'sep=;\nTIME;Operation;PATH;To\n10;STAT;/a/café\n;;;\n11,5;Rename;/a/x,y;/b/z\n',
    'Monday\n\npid\t"Path"\t New Path \tOp\tTime (ms)\n7\ta/café\t\topen\t20\n7\ta/x,y\tb/z\tmove\t1520\n',
    'timestamp,op,path,to\n2026-01-31T23:59:59Z,read,./a/café\n2026-02-01 01:00:00.5+01,rename,"a/x,y",b/z\n',
    'time_s,op,path,to\n46024,stat,a/café\n46025.5,rename,"a/x,y",b/z\n',
    'time,op,path,to\n2026/01/02 10:00,stat,a/café\n2026/01/02 10:00:01.5,rename,"a/x,y",b/z\n',
    'time, op, path, to\n10, stat, a/café\n11.5, rename, "a/x,y", b/z\n',
  ])('is read as a spreadsheet or a person writes it (%#)', async (content) => {
    expect(await traced(content)).toEqual(STEPS);
  });

  test('keeps whatever a path starts with', async () => {
    const names = ['_a', '(b)', ')', 'é', '€', 'à'];
    const trace = `time,op,path\n${names.map((name) => `0,stat,${name}\n`).join('')}`;
    expect(await traced(trace)).toEqual(names.map((name) => `0 stat ${name}`));
  });

  test("may name paths with or without the tree's own", async () => {
    expect(await traced('t,op,path\n0,stat,/srv/data/a\n0,stat,a\n', ['srv', 'data'])).toEqual([
      '0 stat a',
      '0 stat a',
    ]);
  });

  test.each([
    ['time,op,path\n1,stat,a\n\n2,frob,a\n', /line 4: unknown operation "frob"/],
    ['time,op,path\n1,stat,"a\nb"\n2,stat\n', /line 4: the path is missing/],
    ['time,op,path\n1,stat,a,b\n', /line 2: it has 4 fields/],
    ['time,op,path\n1,stat,a\n2,stat,"b\n3,stat,c\n', /line 3: a quote is opened/],
    ['time,op,path\n01/02/2026 10:00,stat,a\n', /line 2: the time "01\/02\/2026 10:00" is neither/],
    ['time,op,path\n2026-02-30T00:00:00,stat,a\n', /line 2: the time .* is neither/],
    ['time,op,path\n"1,234",stat,a\n', /line 2: the time "1,234" is neither/],
    ['time,op,path\n1767225600000,stat,a\n', /line 2: .* name the column time_ms/],
    ['time,op,path\n46024.41667,stat,a\n', /line 2: .* may be a spreadsheet's date/],
    ['time,op,path\n9,stat,a\n5,stat,a\n', /line 3: .* sort the trace/],
    ['time,op,path\n1,rename,a\n', /line 2: a rename needs its new path/],
    ['time,op,path,file\n', /line 1: "path" and "file" both name the path/],
    ['time,op,name\n1,stat,a\n', /no header that names the columns/],
    ['time,op,path\n', /has no operations/],
    ['', /has no operations/],
    ['{"time":1,"op":"stat","path":"a"}\n{"time":\n', /line 2: .* is no JSON object/],
    ['{"time":1,"op":"stat","path":["a"]}\n', /line 1: the path is neither text nor a number/],
    ['time,op,path,to\n1,rename,a,a/b/c\n', /line 2: a directory cannot be moved into itself/],
    ['time,op,path,to\n1,rename,a/b,a\n', /line 2: an entry cannot replace a directory above it/],
    ['time,op,path\n1,rmdir,/\n', /line 2: the root cannot be removed/],
    [Buffer.from('time,op,path\n1,stat,café\n', 'latin1'), /line 2: .* save the trace as UTF-8/],
  ])('that is bad names the line and the cause (%#)', async (content, message) => {
    const options = { ...OPTIONS, servers: [1], slots: 1, strategies: [], trace: fileOf(content) };
    await expect(
      makePlan({ kind: 'listing', tree: treeOf(['a/b']), prefix: [] }, options),
    ).rejects.toThrow(message);
  });
});

describe("a benchmark's output", () => {
  const row = (operation: string, perSecond: number, load = 'uniform') => ({
    operation,
    load,
    perSecond,
    p50Ms: 1,
  });
  const read = (fields: object) =>
    readBench(fileOf(JSON.stringify({ format: 1, metadataServers: 4, ...fields })));

  test('gives the rates of one server under uniform load, and the slowest for what it lacks', async () => {
    const results = [
      row('stat', 40_000),
      row('stat', 9, 'zipf'),
      row('create', 8000),
      row('mkdir', 400),
      row('read-large', 4),
    ];
    expect(await read({ results })).toMatchObject({
      stat: 10_000,
      create: 2000,
      setattr: 2000,
      rmdir: 100,
      list: 100,
    });
  });

  test('is refused if it is something else', async () => {
    await expect(read({ format: 2, results: [] })).rejects.toThrow(
      /format: .*dirpath bench --json/,
    );
    await expect(read({ results: [row('stat', 1, 'zipf')] })).rejects.toThrow('under uniform load');
  });
});
