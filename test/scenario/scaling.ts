import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { expect } from 'vitest';
import { type Stage, shell, statusOn, underLoad } from './stage.ts';

const PROJECT = join(import.meta.dirname, '../..');

/** With the sources, so that it stays above 10,000 files as dependencies come and go. */
export const WHOLE_PROJECT = {
  folders: ['node_modules', 'core', 'node', 'client', 'operator', 'cli', 'test'],
  leastFiles: 10_000,
};

const STEPS = [
  ['mds', 5],
  ['mds', 2],
  ['osd', 3],
  ['osd', 2],
] as const;

async function scaleTo(stage: Stage, role: 'mds' | 'osd', replicas: number): Promise<void> {
  const startedAt = performance.now();
  await stage.scale(role, replicas);
  console.log(
    `${role} scaled to ${replicas} in ${((performance.now() - startedAt) / 1000).toFixed(1)} s`,
  );
  const members = (await statusOn(stage)).members.filter((member) => member.role === role);
  expect(members.map(({ state }) => state)).toEqual(Array(replicas).fill('active'));
  // Copying the tree in can make the balancer move slots, and placement by weight leaves those out.
  const tilts = new Map(
    (await stage.members(role)).map(({ id, tilt }) => [id, tilt?.primaries ?? 0]),
  );
  const share = [...tilts.values()].reduce((slots, tilt) => slots - tilt, 1024) / replicas;
  for (const { id, primaries, entries } of members) {
    expect(Math.abs(primaries - tilts.get(id) - share)).toBeLessThan(2);
    expect(entries).toBeGreaterThan(0);
  }
}

/**
 * Copies a real tree into the small example cluster, scales both tiers under load, and reads
 * everything back.
 */
export async function copyScaleAndCompare(stage: Stage, tree: typeof WHOLE_PROJECT): Promise<void> {
  // The test runner keeps changing its own cache.
  const archive = spawn('tar', ['-c', '--exclude=.vite*', ...tree.folders], {
    cwd: PROJECT,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const files = await shell(
    stage,
    'mkdir tree && tar -x -C tree && find tree -type f | wc -l',
    archive.stdout,
  );
  expect(Number(files)).toBeGreaterThanOrEqual(tree.leastFiles);
  await shell(stage, 'dirpath put -r tree /tree');

  await underLoad(stage, `scaling with ${Number(files)} files`, async () => {
    for (const [role, replicas] of STEPS) await scaleTo(stage, role, replicas);
  });

  await expectTreeIntact(stage);
  for (const { metricsUrl } of (await statusOn(stage)).members) {
    expect(await scrape(stage, metricsUrl)).toMatch(/^dirpath_table_version\S* [1-9]/m);
  }
}

export async function expectTreeIntact(stage: Stage): Promise<void> {
  await shell(
    stage,
    'dirpath get -r /tree back && diff -r tree back && rm -rf back && dirpath fsck',
  );
}

export function scrape(stage: Stage, url: string): Promise<string> {
  return shell(
    stage,
    `node --input-type=module -e 'console.log(await (await fetch("${url}")).text())'`,
  );
}
