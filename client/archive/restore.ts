import { forEachParallel } from '../../core/concurrency.ts';
import { DirPathError } from '../../core/errors.ts';
import { INLINE_BYTES, MiB } from '../../core/limits.ts';
import type { Granted } from '../../core/protocol/values.ts';
import { isUnconfined } from '../../core/security/keys.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { joinPath } from '../files/paths.ts';
import type { DirectoryRef } from './directory-ref.ts';
import {
  type ArchiveRecord,
  damaged,
  type Piece,
  type RecordOf,
  readArchive,
  type Totals,
} from './format.ts';
import { failingAt } from './path-failure.ts';
import { TreeWriter } from './tree-writer.ts';

const PARALLEL_TASKS = 64;
/** A task with more data than this runs with only a few like it, which bounds memory. */
const LARGE_BYTES = MiB / 4;
const PARALLEL_LARGE = 6;

export interface RestoreOptions {
  /** The directory that becomes the archive's root. It is made if it is missing. */
  into: Buffer;
  /**
   * Restores into a directory that has entries, and replaces the files that have the same names.
   */
  overwrite: boolean;
}

type Task = () => Promise<unknown>;

/** A directory whose entries are being restored. */
interface Level {
  record: RecordOf<'directory'>;
  path: Buffer;
  made: Promise<DirectoryRef>;
  /** The work below it that is under way. Its times are set last, since that work changes them. */
  pending: Set<Promise<unknown>>;
}

function at<T>(path: Buffer, work: Promise<T>): Promise<T> {
  const named = work.catch(failingAt('restore', path));
  named.catch(() => {});
  return named;
}

/**
 * Starts the work for each record as it is read, and gives what to wait for. A task waits only for
 * earlier ones.
 */
async function* tasksOf(
  records: AsyncGenerator<ArchiveRecord>,
  writer: TreeWriter,
  into: Buffer,
): AsyncGenerator<Task> {
  const next = async <Kind extends ArchiveRecord['kind']>(kind: Kind): Promise<RecordOf<Kind>> => {
    const { value } = await records.next();
    if (value?.kind !== kind) throw damaged(`it has no ${kind} record where one is due`);
    return value;
  };
  async function* continuation(): AsyncGenerator<Piece[]> {
    let more = true;
    while (more) {
      const record = await next('data');
      more = record.more;
      yield record.pieces;
    }
  }
  const linked = new Map<number, { file: Promise<Granted>; namesLeft: number }>();
  const large: Promise<unknown>[] = [];
  const levels: Level[] = [];
  const start = <T>(
    level: Level,
    path: Buffer,
    work: (parent: DirectoryRef) => Promise<T>,
  ): Promise<T> => {
    const running = at(path, level.made.then(work));
    level.pending.add(running);
    running.then(() => level.pending.delete(running)).catch(() => {});
    return running;
  };

  await next('start');
  const root = await next('directory');
  levels.push({ record: root, path: into, made: at(into, writer.root(into)), pending: new Set() });
  await levels[0]?.made;
  for (let level = levels.at(-1); level; level = levels.at(-1)) {
    const { value: record } = (await records.next()) as IteratorYieldResult<ArchiveRecord>;
    let running: Promise<unknown>;
    if (record.kind === 'leave') {
      const { made, pending, record: own } = level;
      levels.pop();
      running = at(
        level.path,
        Promise.all([made, ...pending]).then(([ref]) => writer.finishDirectory(ref, own)),
      );
      // A volume gets its limit only after all that is below it.
      const above = levels.at(-1)?.pending;
      above?.add(running);
      const finished = running;
      finished.then(() => above?.delete(finished)).catch(() => {});
    } else if (!('name' in record && record.name)) {
      throw damaged(`it has a ${record.kind} record where an entry is due`);
    } else if (record.kind === 'directory') {
      const name = record.name;
      const path = joinPath(level.path, record.name);
      const made = start(level, path, (parent) =>
        writer.directory(parent, name, record.limitBytes),
      );
      levels.push({ record, path, made, pending: new Set() });
      running = made;
    } else if (record.kind === 'link') {
      const first = linked.get(record.to);
      if (!first) throw damaged('it has a hard link to a file that it lacks');
      if (--first.namesLeft === 0) linked.delete(record.to);
      const path = joinPath(level.path, record.name);
      running = start(level, path, async (parent) =>
        writer.link(parent, record.name, await first.file),
      );
    } else {
      const more = record.kind === 'file' && record.more;
      const rest = async (file: Granted): Promise<void> => {
        if (!more) return;
        // Only pieces within a file's inline part can overlap, so those are written in order.
        async function* beyondInline(): AsyncGenerator<Piece[]> {
          for await (const pieces of continuation()) {
            if ((pieces[0]?.[0] ?? 0) < INLINE_BYTES) await writer.write(file, pieces);
            else yield pieces;
          }
        }
        await forEachParallel(beyondInline(), PARALLEL_LARGE, (pieces) =>
          writer.write(file, pieces),
        );
      };
      const file = start(level, joinPath(level.path, record.name), (parent) =>
        writer.node(parent, record, rest),
      );
      if (record.linked) {
        const [number, namesLeft] = record.linked;
        linked.set(number, { file, namesLeft });
      }
      running = file;
      // The file's task reads the `data` records that follow, so this loop must wait for it.
      if (more) await file;
      const bytes =
        record.kind === 'file' ? record.pieces.reduce((sum, piece) => sum + piece[1].length, 0) : 0;
      if (bytes > LARGE_BYTES) {
        large.push(file);
        if (large.length === PARALLEL_LARGE) await large.shift()?.catch(() => {});
      }
    }
    const task = running;
    yield () => task;
  }
  await next('end');
}

/**
 * Restores an archive into a cluster of any size. Nothing is written that has not passed its
 * checksum.
 */
export async function restore(
  cluster: Cluster,
  archive: AsyncIterable<Buffer>,
  totals: Totals,
  { into, overwrite }: RestoreOptions,
): Promise<void> {
  if (!isUnconfined(cluster.claims))
    throw new DirPathError('EPERM', 'this needs an unconfined key');
  const records = readArchive(archive, totals);
  try {
    await forEachParallel(
      tasksOf(records, new TreeWriter(cluster, overwrite), into),
      PARALLEL_TASKS,
      (task) => task(),
    );
  } finally {
    await records.return(undefined);
  }
}
