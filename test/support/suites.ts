// Which test files each command runs, and in what order.
import { matchesGlob, relative } from 'node:path';
import { BaseSequencer, type TestSpecification } from 'vitest/node';

/**
 * What `npm run test:long` runs, longest first. `npm test` runs every other file but those of the
 * end-to-end suite. Files move here to keep `npm test` well under ten minutes on two cores. One
 * that builds a release belongs here too, since it needs the git history.
 */
export const LONG_FILES = [
  'test/package/install.test.ts',
  'test/mount/reading.test.ts',
  'test/simulation/moves.test.ts',
  'test/simulation/transactions.test.ts',
  'test/release/**/*.test.ts',
  'test/failure/crash.test.ts',
  'test/scenario/operator.test.ts',
  'test/scenario/scaling.test.ts',
  'test/formats/fixture.test.ts',
  'test/failure/disk.test.ts',
  'test/mount/programs.test.ts',
  'test/history/commands.test.ts',
  'test/balance/live.test.ts',
  'test/failure/loss.test.ts',
  'test/security/rotation.test.ts',
  'test/simulation/reshards.test.ts',
  'test/history/archive.test.ts',
  'test/monitoring/page.test.ts',
  'test/simulation/history.test.ts',
  'test/sizing/command.test.ts',
  'test/monitoring/scrape.test.ts',
  'test/history/looking-back.test.ts',
  'test/simulation/journal.test.ts',
  'test/mount/kills.test.ts',
  'test/simulation/segments.test.ts',
];

/** `npm run test:long` runs these last, with nothing beside them. Each says why. */
export const SOLITARY_FILES = ['test/mount/trees.test.ts'];

/** The slowest files of `npm test`. Those that mostly wait alternate with those that compute. */
const SLOW_FILES = [
  'test/server/space.test.ts',
  'test/client/linux.test.ts',
  'test/mount/consistency.test.ts',
  'test/mount/linux.test.ts',
  'test/simulation/seeds.test.ts',
  'test/scenario/local-mode.test.ts',
  'test/cli/files.test.ts',
  'test/mount/locks.test.ts',
  'operator/plan/table/placement.test.ts',
  'test/security/doors.test.ts',
  'test/server/small-files.test.ts',
  'test/balance/migration.test.ts',
  'test/csi/plugin.test.ts',
  'test/sizing/strategies.test.ts',
  'test/server/process.test.ts',
  'test/mount/**/*.test.ts',
  'test/client/library.test.ts',
  'test/failure/fsck.test.ts',
  'scripts/surface/surface.test.ts',
  'test/mechanisms/sessions.test.ts',
];

const FIRST_FILES = [...LONG_FILES, ...SLOW_FILES];

function rankOf({ project, moduleId }: TestSpecification): number {
  const file = relative(project.config.root, moduleId);
  const rank = FIRST_FILES.findIndex((pattern) => matchesGlob(file, pattern));
  return rank === -1 ? FIRST_FILES.length : rank;
}

/**
 * Starts the slow files first, so that all workers end together. In a fresh clone vitest would go
 * by the size of a file, and some of the slowest are the shortest.
 */
export class SlowestFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    return (await super.sort(files)).toSorted((a, b) => rankOf(a) - rankOf(b));
  }
}
