import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { forEachParallel } from '../../core/concurrency.ts';
import { makeTrainingSet, shuffled } from './sample-trees.ts';

// Everyday programs on a tree of files. Each result is checked, outside the time that is measured.

const LOADERS = 4;
const LINES = 2000;
const GIT = 'git -c user.name=bench -c user.email=bench@example.invalid -c gc.auto=0';
const SIZES = `find . -type f -printf '%P %s\\n' | sort | cksum`;
const CONTENTS = 'find . -type f -print0 | sort -z | xargs -0r cat | cksum';
const LOG = `seq -f %099.0f ${LINES}`;

export interface Bench {
  /** One empty directory, through the mount that writes and the one that reads. */
  writer: string;
  reader: string;
  /** On a local disk. */
  scratch: string;
  samples: number;
  /** Runs a script in which those are $WRITER, $READER and $SCRATCH, and the source is $TREE. */
  shell(script: string): Promise<string>;
  timed<T>(phase: string, work: () => Promise<T>): Promise<T>;
  check(holds: boolean, what: string): void;
}

export interface Workload {
  /** Beside a shell, `find` and the core utilities. */
  program?: string;
  run(bench: Bench): Promise<void>;
}

async function archive({ shell, timed, check }: Bench): Promise<void> {
  const measure = (phase: string, script: string): Promise<string> =>
    timed(phase, () => shell(script));
  await shell('tar -cf "$SCRATCH/tree.tar" -C "$TREE" . && mkdir "$WRITER/tar"');
  await measure('untar', 'tar -xf "$SCRATCH/tree.tar" -C "$WRITER/tar"');
  const sizes = await measure('find-cold', `cd "$READER/tar" && ${SIZES}`);
  check(sizes === (await shell(`cd "$TREE" && ${SIZES}`)), 'the names or sizes differ');
  const contents = await shell(`cd "$TREE" && ${CONTENTS}`);
  for (const phase of ['read-cold', 'read-again'])
    check(
      (await measure(phase, `cd "$READER/tar" && ${CONTENTS}`)) === contents,
      'the contents differ',
    );
  await measure('rm-rf', 'rm -rf "$WRITER/tar"');
  check(!(await shell('ls "$READER"')).split('\n').includes('tar'), 'the tree is still there');
}

async function repository({ shell, timed, check }: Bench): Promise<void> {
  const git = `${GIT} --git-dir="$SCRATCH/tree.git"`;
  await shell(`${git} init -q --bare && ${git} --work-tree="$TREE" add -Af`);
  await shell(`${git} --work-tree="$TREE" commit -qm tree && ${git} gc -q`);
  await timed('git-clone', () =>
    shell(`${GIT} clone -q --no-local "$SCRATCH/tree.git" "$WRITER/git"`),
  );
  const changed = await timed('git-status', () => shell(`${GIT} -C "$READER/git" status --short`));
  check(changed === '', 'git finds differences');
}

async function trainingSet(bench: Bench): Promise<void> {
  const { shell, timed, check } = bench;
  const names = await makeTrainingSet(join(bench.scratch, 'set'), bench.samples);
  const checksumsIn = async (root: string, order: string[]): Promise<Map<string, number>> => {
    const checksums = new Map<string, number>();
    await forEachParallel(order, LOADERS, async (name) =>
      checksums.set(name, crc32(await readFile(join(root, 'set', name)))),
    );
    return checksums;
  };
  const expected = await checksumsIn(bench.scratch, names);
  await timed('samples-copy', () => shell('cp -r "$SCRATCH/set" "$WRITER/set"'));
  for (const epoch of [1, 2]) {
    const order = shuffled(names, epoch);
    const found = await timed(`samples-epoch-${epoch}`, () => checksumsIn(bench.reader, order));
    check(
      names.every((name) => found.get(name) === expected.get(name)),
      'a sample differs',
    );
  }
}

async function log({ shell, timed, check }: Bench): Promise<void> {
  await timed('append', () => shell(`for line in $(${LOG}); do echo $line >>"$WRITER/log"; done`));
  check((await shell('cat "$READER/log"')) === (await shell(LOG)), 'the log differs');
}

async function mirror({ shell, timed, check }: Bench): Promise<void> {
  await timed('rsync', () => shell('rsync -a "$TREE/" "$WRITER/rsync"'));
  const changed = await timed('rsync-unchanged', () =>
    shell('rsync -aiO "$TREE/" "$READER/rsync"'),
  );
  check(changed === '', 'rsync finds differences');
}

export const WORKLOADS: Record<string, Workload> = {
  tar: { program: 'tar', run: archive },
  git: { program: 'git', run: repository },
  samples: { run: trainingSet },
  log: { run: log },
  // Last, since `ceph-fuse` 16 can hang in its second phase.
  rsync: { program: 'rsync', run: mirror },
};
