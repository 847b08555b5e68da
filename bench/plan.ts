// Measures how the time and memory of `dirpath plan` grow from 100,000 to 1,000,000 paths.
// Arguments go to the command.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { MiB } from '../core/limits.ts';
import { Chance } from '../sizing/model/seeded-random.ts';
import { CLI } from '../test/support/local-cluster.ts';

const SIZES = [100_000, 1_000_000];
const DIRECTORY_PART = 0.14;
/** The workload grows with the tree, so that no fixed cost of it hides the growth. */
const PATHS_PER_OPERATION = 10;
const REPORT_USAGE = `data:text/javascript,process.on('exit', () => console.error(JSON.stringify(process.resourceUsage())))`;

/** Each entry goes into a random directory, which makes the larger tree deeper too. */
function listingOf(size: number): string {
  const chance = new Chance(1, 'workload');
  const directories = ['.'];
  const lines = Array.from({ length: size }, (_, n) => {
    const path = `${chance.pick(directories)}/e${n.toString(36)}`;
    if (chance.fraction() >= DIRECTORY_PART) return path;
    directories.push(path);
    return `${path}/`;
  });
  return `${lines.join('\n')}\n`;
}

const scratch = mkdtempSync(join(tmpdir(), 'dirpath-bench-'));
try {
  const flags = process.argv.length > 2 ? process.argv.slice(2) : ['--servers', '16'];
  console.log(
    `${cpus().length} cores of ${cpus()[0]?.model}, Node ${process.version}, ${flags.join(' ')}`,
  );
  const [small, large] = SIZES.map((size) => {
    const file = join(scratch, 'listing');
    const listing = listingOf(size);
    writeFileSync(file, listing);
    const args = [
      '--import',
      REPORT_USAGE,
      CLI,
      'plan',
      file,
      '--operations',
      `${size / PATHS_PER_OPERATION}`,
      ...flags,
    ];
    const { status, stderr } = spawnSync(process.execPath, args, { encoding: 'utf8' });
    if (status !== 0) throw new Error(`the plan for ${size} paths failed: ${stderr}`);
    const usage: NodeJS.ResourceUsage = JSON.parse(stderr);
    const cost = {
      seconds: (usage.userCPUTime + usage.systemCPUTime) / 1e6,
      mebibytes: usage.maxRSS / 1024,
    };
    const input = `${size} paths (${(listing.length / MiB).toFixed(1)} MiB)`;
    console.log(
      `${input}: ${cost.seconds.toFixed(1)} s of processor time, ${cost.mebibytes.toFixed(0)} MiB at most`,
    );
    return { size, ...cost };
  });
  const growthOf = (field: 'size' | 'seconds' | 'mebibytes'): number =>
    (large?.[field] ?? 0) / (small?.[field] ?? 0);
  console.log(
    `growth: paths ${growthOf('size')}, time ${growthOf('seconds').toFixed(1)}, memory ${growthOf('mebibytes').toFixed(1)}`,
  );
  if (Math.max(growthOf('seconds'), growthOf('mebibytes')) > growthOf('size'))
    throw new Error('a cost grows faster than the input');
} finally {
  rmSync(scratch, { recursive: true });
}
