import { randomInt } from 'node:crypto';
import * as fs from 'node:fs/promises';
import { expect, test } from 'vitest';
import { Random } from '../simulation/engine/random.ts';
import { readState, type Step, TreeProgram } from '../support/tree-program.ts';
import { Stage } from './mounts.ts';

const KILLS = Number(process.env.DIRPATH_KILLS ?? 12);
const stage = new Stage({ mds: 2, osd: 2, cluster: { copies: 2 } });

async function perform(root: string, step: Step): Promise<void> {
  const path = root + step.path;
  if (step.kind === 'mkdir') await fs.mkdir(path, step);
  if (step.kind === 'create') await fs.writeFile(path, '', { flag: 'wx', mode: step.mode });
  if (step.kind === 'append') await fs.appendFile(path, step.data);
  if (step.kind === 'symlink') await fs.symlink(step.data, path);
  if (step.kind === 'chmod') await fs.chmod(path, step.mode);
  if (step.kind === 'truncate') await fs.truncate(path, step.size);
  if (step.kind === 'link') await fs.link(path, root + step.to);
  if (step.kind === 'rename') await fs.rename(path, root + step.to);
  if (step.kind === 'unlink') await fs.unlink(path);
  if (step.kind === 'rmdir') await fs.rmdir(path);
}

/** Runs a program on a mount of its own, which is killed in the midst of one of its steps. */
async function runUntilKilled(seed: number): Promise<TreeProgram> {
  const random = new Random(seed);
  const program = new TreeProgram(random);
  await stage.rig.client.mkdir(`/${seed}`);
  const mount = await stage.mount();
  const root = mount.path(`${seed}`);
  const doomedStep = random.integer(20, 300);
  try {
    for (let count = 0; ; count++) {
      if (count === doomedStep)
        setTimeout(() => mount.process.kill('SIGKILL'), random.between(0, 20));
      await perform(root, program.next());
      if (!random.chance(0.01)) continue;
      const directory = await fs.open(root);
      await directory.sync().finally(() => directory.close());
      program.synced();
    }
  } catch (error) {
    if (!mount.process.killed) throw new Error(`seed ${seed}: ${mount.log}`, { cause: error });
  }
  await mount.exitCode;
  expect(mount.log).toBe('');
  return program;
}

test(`${KILLS} mounts that are killed at random leave only states that their programs passed through`, {
  timeout: 900_000 + KILLS * 10_000,
}, async () => {
  const first = randomInt(1_000_000);
  const programs: TreeProgram[] = [];
  // The trees are read afterwards, so that the sessions of the dead expire side by side.
  for (let seed = first; seed < first + KILLS; seed++) programs.push(await runUntilKilled(seed));
  const lost: number[] = [];
  for (const [index, program] of programs.entries())
    lost.push(program.stepsLostIn(await readState(stage.rig.client, `/${first + index}`)));
  // Or the kills would have met no journal.
  expect(Math.max(...lost)).toBeGreaterThan(1);
  expect(await stage.rig.local.attempt('fsck')).toMatchObject({ code: 0 });
});
