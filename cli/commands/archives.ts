import { randomBytes } from 'node:crypto';
import { createReadStream, createWriteStream } from 'node:fs';
import { open, realpath, rename, rm, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type { Command } from 'commander';
import type { Totals } from '../../client/archive/format.ts';
import { displayName } from '../../core/display.ts';
import { DirPathError } from '../../core/errors.ts';
import { MiB } from '../../core/limits.ts';
import { syncDirectory } from '../../core/system/durable-file.ts';
import { bytesOf } from '../common/arguments.ts';
import { advising } from '../common/failure.ts';
import { withCluster } from '../common/locate.ts';
import { formatBytes, print, withProgress } from '../common/output.ts';

type Store = (archive: AsyncIterable<Buffer>) => Promise<void>;

const count = ({ directories, files, bytes }: Totals): string =>
  `${directories} directories, ${files} files, ${formatBytes(bytes)}`;
const describe = (totals: Totals): string =>
  `${count(totals)}, as of ${new Date(totals.atMs).toISOString()}`;

/** The archive gets its name only once it is whole and on disk. */
async function writeWhole(
  path: Buffer,
  archive: AsyncIterable<Buffer>,
  checkFree: () => Promise<unknown>,
): Promise<void> {
  const temporary = Buffer.concat([
    path,
    Buffer.from(`.${randomBytes(4).toString('hex')}.partial`),
  ]);
  const handle = await open(temporary, 'wx', 0o600);
  try {
    await pipeline(archive, handle.createWriteStream({ flush: true, highWaterMark: MiB }));
    await checkFree();
    await rename(temporary, path);
  } catch (error) {
    await rm(temporary, { force: true });
    throw error;
  }
  await syncDirectory(Buffer.from(dirname(path.toString('latin1')), 'latin1'));
}

async function storeFor(file: string, { overwrite }: { overwrite: boolean }): Promise<Store> {
  if (file === '-') {
    if (process.stdout.isTTY)
      throw new DirPathError('EINVAL', 'an archive is not for a terminal; redirect the output');
    return async (archive) => {
      for await (const bytes of archive) await print(bytes);
      await new Promise((resolve) => process.stdout.write('', resolve));
    };
  }
  const path = bytesOf(file);
  const find = () => stat(path).catch(() => undefined);
  const existing = await find();
  if (existing?.isDirectory())
    throw new DirPathError(
      'EISDIR',
      `${displayName(path)} is a directory; give the archive's full name`,
    );
  if (existing && !existing.isFile())
    return (archive) => pipeline(archive, createWriteStream(path));
  const checkFree = async (): Promise<void> => {
    if (!overwrite && (await find()))
      throw new DirPathError(
        'EEXIST',
        `${displayName(path)} exists; add --overwrite to replace it`,
      );
  };
  await checkFree();
  const target = existing ? await realpath(path, 'buffer') : path;
  return (archive) => writeWhole(target, archive, checkFree);
}

/** The commands that take data out of a cluster and put it back. */
export function addArchiveCommands(program: Command): void {
  program
    .command('backup')
    .description(
      'write an archive of one instant of the whole file system, while the cluster is in use',
    )
    .argument('<archive>', 'a local file, or - for standard output')
    .option('--overwrite', 'replace the file if it exists')
    .action(async (file: string, { overwrite }, command) => {
      const { backup } = await import('../../client/archive/backup.ts');
      const totals = (await import('../../client/archive/format.ts')).noTotals();
      const store = await storeFor(file, { overwrite: overwrite === true });
      await withProgress(
        () => count(totals),
        () => withCluster(command, (cluster) => backup(cluster, totals, store)),
      );
      // Standard output may be the archive, also under a name such as /dev/stdout.
      process.stderr.write(`Backed up ${describe(totals)}.\n`);
    });

  program
    .command('restore')
    .description('restore an archive into an empty directory of a cluster of any size')
    .argument('<archive>', 'a local file, or - for standard input')
    .argument('[directory]', 'where its root goes; it is made if it is missing', '/')
    .option(
      '--overwrite',
      'also if the directory has entries; files with the same names are replaced, and others stay',
    )
    .option('--verify', 'only check that the archive is whole, which needs no cluster')
    .action(async (file: string, directory: string, { overwrite, verify }, command) => {
      const { noTotals, verifyArchive } = await import('../../client/archive/format.ts');
      const { restore } = await import('../../client/archive/restore.ts');
      const read = (): AsyncIterable<Buffer> =>
        file === '-' ? process.stdin : createReadStream(bytesOf(file), { highWaterMark: MiB });
      if (file === '-' && process.stdin.isTTY)
        throw new DirPathError('EINVAL', 'pipe the archive in, or give its name');
      const found = file === '-' ? undefined : await stat(bytesOf(file));
      if (found?.isDirectory())
        throw new DirPathError(
          'EISDIR',
          `${displayName(bytesOf(file))} is a directory, not an archive`,
        );
      const whole = noTotals();
      const done = noTotals();
      const check = (): Promise<void> =>
        withProgress(
          () => `checking: ${count(whole)}`,
          () => verifyArchive(read(), whole),
        );
      if (verify) return check().then(() => print(`The archive is whole: ${describe(whole)}.\n`));
      await withCluster(command, async (cluster) => {
        // What can be read twice is checked before anything changes.
        if (found?.isFile()) await check();
        await withProgress(
          () => `${count(done)}${found?.isFile() ? ` of ${count(whole)}` : ''}`,
          () =>
            restore(cluster, read(), done, {
              into: bytesOf(directory),
              overwrite: overwrite === true,
            }),
        ).catch(
          advising(
            'ENOTEMPTY',
            overwrite ? 'remove it first' : 'give another directory, or add --overwrite',
          ),
        );
      });
      await print(`Restored ${describe(done)}.\n`);
    });
}
