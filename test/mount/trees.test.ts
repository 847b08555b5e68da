import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { copyModules } from '../../bench/compare/trees.ts';
import { metricTotal } from '../server/scrape.ts';
import { callsDuring } from './calls.ts';
import { findObstacle, needs, Stage } from './mounts.ts';
import { shell } from './programs.ts';

// A batch holds what a program does in 45 ms, so a starved machine makes more calls for each entry.
// That is why this file runs alone.

const GIT = 'git -c user.name=test -c user.email=test@example.invalid -c gc.auto=0';
/** Paths, types, modes and sizes. */
const LISTING = `find . -name .git -prune -o ! -type d -printf '%p %y %m %s\\n' | sort | cksum`;

const stage = new Stage({
  mds: 3,
  osd: 2,
  cluster: { copies: 2, slots: { mds: 1024, osd: 1024 } },
});
let local: string;
let entries: number;

beforeAll(async () => {
  if (findObstacle()) return;
  local = await stage.scratch();
  await copyModules(join(local, 'tree'));
  entries = Number(await shell(local, 'tar -cf tree.tar -C tree . && find tree | wc -l'));
  expect(entries).toBeGreaterThan(10_000);
});

/** The text says which calls they were. */
async function callsAnEntry(work: () => Promise<unknown>): Promise<[number, string]> {
  const { total, text } = await callsDuring(stage, work);
  return [total / entries, text];
}

const storedChunks = async () =>
  metricTotal(await stage.rig.members(), 'dirpath_entries', /role="osd"/);

test.for([
  ['tar -x', 'tar', 'mkdir tree && tar -xf "$1/tree.tar" -C tree'],
  ['cp -a', 'cp', 'cp -a "$1/tree" tree'],
  ['rsync -a', 'rsync', 'rsync -a "$1/tree/" tree'],
  ['git clone', 'git', `${GIT} clone -q --no-local "$1/tree.git" tree`],
])(
  '%s of a node_modules takes at most 0.3 calls an entry, and rm -rf 0.5',
  async ([, program, script], context) => {
    needs(context, program);
    if (program === 'git')
      await shell(
        local,
        `git init -q --bare tree.git; git="${GIT} -c core.compression=1 --git-dir=tree.git --work-tree=tree"; $git add -Af 2>/dev/null; $git commit -qm tree; git clone -q tree.git expected`,
      );
    const { a, b } = await stage.directory();
    const [writing, writingCalls] = await callsAnEntry(() => shell(a, `${script}\nsync .`, local));
    expect(await storedChunks()).toBeGreaterThan(0);
    const expected = join(local, program === 'git' ? 'expected' : 'tree');
    expect(await shell(join(b, 'tree'), LISTING)).toBe(await shell(expected, LISTING));
    // Freeing the chunks comes later, and belongs to the removal's cost.
    const [removing, removingCalls] = await callsAnEntry(async () => {
      await shell(a, 'rm -rf tree && sync .');
      await expect.poll(storedChunks, { timeout: 120_000, interval: 500 }).toBe(0);
    });
    expect(await shell(b, 'ls')).toBe('');
    console.log(`${program}: ${writing.toFixed(2)} calls an entry; rm -rf: ${removing.toFixed(2)}`);
    expect(writing, writingCalls).toBeLessThanOrEqual(0.3);
    expect(removing, removingCalls).toBeLessThanOrEqual(0.5);
    expect(stage.a.log).toBe('');
  },
);
