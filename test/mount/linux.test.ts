import { chmod, mkdir, realpath, symlink, unlink } from 'node:fs/promises';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import {
  CIRCUMSTANCES,
  Comparison,
  rareKinds,
  type Subject,
  seeds,
  type Taken,
} from '../client/linux/comparison.ts';
import { DIFFERENCES } from '../client/linux/differences.ts';
import { stepSource, USERS } from '../client/linux/steps.ts';
import { System } from '../client/linux/system.ts';
import { callsDuring } from './calls.ts';
import { findObstacle, type Mounted, Stage } from './mounts.ts';
import { shell } from './programs.ts';

const STEPS = 400;
const STEPS_A_ROUND = 20;
const MAIN_KINDS = [
  ...['plain', 'keep-size', 'punch-hole', 'zero-range'].map((mode) => `fallocate ${mode}`),
  ...['small', 'large'].flatMap((size) => [`copyRange ${size}`, `copyRange ${size} in one file`]),
  ...['noreplace', 'exchange', 'whiteout'].map((flag) => `renameWith ${flag}`),
  ...['holdTmpfile', 'linkHeld tmpfile', 'setAcl access', 'setAcl default', 'removeAcl'],
  ...['chmod', 'chown'],
];

const systems: System[] = [];
// Before the stage's hooks, so that it runs after the mounts are gone.
afterAll(() => Promise.all(systems.map((system) => system.end())));
const stage = new Stage();
let linux: System;
let dirpath: System;
let local: string;

beforeAll(async () => {
  if (findObstacle()) return;
  [linux, dirpath] = [new System(), new System()];
  systems.push(linux, dirpath);
  // With a mount's options, since they decide what opening a whiteout gives.
  local = await realpath(await stage.mountPoint('local'));
  await shell('/', 'chmod 755 "$1"; mount --bind -o nosuid,nodev "$1" "$1"', local);
});

function replaced<T>(value: T, from: string, to: string): T {
  if (typeof value === 'string') return value.replace(from, to) as T;
  if (Array.isArray(value)) return value.map((item) => replaced(item, from, to)) as T;
  if (typeof value !== 'object' || value === null) return value;
  return Object.fromEntries(
    Object.entries(value).map(([key, item]) => [key, replaced(item, from, to)]),
  ) as T;
}

/** Takes steps for `root` on the local disk. Absolute symbolic links lead into `writer`. */
function through(mounted: Mounted, writer: Mounted, root: string): Subject {
  // The size of a symbolic link is the length of its target.
  expect(writer.directory).toHaveLength(local.length);
  return async (step) => {
    const outcome = await dirpath.run(
      root.replace(local, mounted.directory),
      replaced(step, local, mounted.directory),
    );
    return replaced(outcome, writer.directory, local);
  };
}

/**
 * Random steps often end a delegation early, and a mount then stops asking for one. A streak of
 * changes elsewhere makes it ask again.
 */
async function invite(directory: string): Promise<void> {
  for (let count = 0; count < 16; count++) {
    await symlink('target', `${directory}/link`);
    await unlink(`${directory}/link`);
  }
}

const allTaken: Taken[] = [];

describe.each([
  { name: 'delegation', delegates: true, usualSeeds: '1-3' },
  { name: 'no-delegation', delegates: false, usualSeeds: '4-5' },
])('with $name', ({ name, delegates, usualSeeds }) => {
  const taken: Taken[] = [];
  const calls = { commitJournal: 0, commitAliases: 0, mkdir: 0 };
  let writer: Mounted;

  async function compare(seed: number): Promise<void> {
    const root = `${local}/${name}-${seed}`;
    const aside = writer.path(`${name}-${seed}-aside`);
    await mkdir(aside);
    if (delegates) await invite(aside);
    for (const path of [root, root.replace(local, writer.directory)]) {
      await mkdir(path);
      await chmod(path, 0o777);
    }
    const comparison = new Comparison(
      `seed ${seed} with ${name}`,
      linux,
      root,
      through(writer, writer, root),
    );
    const next = stepSource(seed, root, 'mount');
    const onHeld = async (action: 'sync' | 'release') => {
      for (const slot of [...comparison.held])
        await comparison.take({ user: USERS[0], name: action, args: [slot] });
    };
    onTestFinished(async () => {
      for (const system of systems)
        await system.run(root, { user: USERS[0], name: 'releaseAll', args: [] });
    });
    for (let steps = STEPS_A_ROUND; steps <= STEPS; steps += STEPS_A_ROUND) {
      const round = await comparison.wander(next, STEPS_A_ROUND, DIFFERENCES.mount);
      for (const list of [taken, allTaken]) list.push(...round);
      if (delegates) await invite(aside);
      if (steps % 100 > 0) continue;
      for (const slot of comparison.held) await comparison.look('describeHeld', [slot]);
      expect(await comparison.look('describeTree', [root])).toHaveProperty('value');
      // The first mount's kernel and journal could hide what the servers have. Looking there ends
      // the delegation, so it is done seldom.
      if (steps % 200 > 0) continue;
      await onHeld(steps === STEPS ? 'release' : 'sync');
      await comparison.look('describeTree', [root], through(stage.b, writer, root));
    }
  }

  test.for(seeds(usualSeeds))(`seed %i gives what Linux gives, ${CIRCUMSTANCES}`, async (seed) => {
    writer ??= delegates
      ? stage.a
      : await stage.mount({ flags: ['--allow-other', '--no-delegation'] });
    const during = await callsDuring(stage, () => compare(seed));
    for (const operation of Object.keys(calls)) calls[operation] += during.of(operation);
  });

  test('the steps have shared chunks, and used the journal only if they may', () => {
    expect(calls.commitAliases).toBeGreaterThanOrEqual(Math.floor(taken.length / 500));
    // The invitations use the journal too, so it is the calls that it spared which show something.
    const made = taken.filter(({ step, outcome }) => step.name === 'mkdir' && !outcome.code);
    if (delegates) expect(calls.mkdir).toBeLessThan(made.length);
    else expect(calls.commitJournal).toBe(0);
  });
});

test('every kind of step has often succeeded, and often failed', () => {
  // To a mount, that one is only a series of `mkdir`s.
  const counted = allTaken.filter(({ step }) => step.name !== 'mkdirWithParents');
  expect(rareKinds(counted, MAIN_KINDS)).toEqual([]);
});

test('fsck finds nothing', async () => {
  expect(await stage.rig.local.attempt('fsck')).toMatchObject({ code: 0 });
});
