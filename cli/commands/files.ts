import type { Command } from 'commander';
import type { DirPathClient } from '../../client/library/client.ts';
import { bytesOf, octalMode, owner } from '../common/arguments.ts';
import { advising } from '../common/failure.ts';
import { atOption, withClient } from '../common/locate.ts';
import { formatBytes, withProgress } from '../common/output.ts';

function forEachPath(
  command: Command,
  paths: string[],
  work: (client: DirPathClient, path: Buffer) => Promise<void>,
): Promise<void> {
  return withClient(command, async (client) => {
    for (const path of paths) await work(client, bytesOf(path));
  });
}

async function transfer(
  command: Command,
  direction: 'upload' | 'download',
  from: string,
  to: string,
): Promise<void> {
  const copy =
    direction === 'upload'
      ? (await import('../../client/transfer/upload.ts')).upload
      : (await import('../../client/transfer/download.ts')).download;
  const progress = { files: 0, bytes: 0 };
  await withProgress(
    () => `${progress.files} files, ${formatBytes(progress.bytes)}`,
    () =>
      withClient(command, (client) =>
        copy(client, bytesOf(from), bytesOf(to), command.opts().recursive === true, progress),
      ),
  );
}

/** The commands that change files. */
export function addFileCommands(program: Command): void {
  program
    .command('put')
    .description(
      'copy a local file or tree into the cluster; the copy gets exactly the second name',
    )
    .argument('<local>')
    .argument('<remote>')
    .option('-r, --recursive', 'copy a directory and all below it')
    .action((local: string, remote: string, _, command) =>
      transfer(command, 'upload', local, remote),
    );

  program
    .command('get')
    .description('copy a file or tree out of the cluster; the copy gets exactly the second name')
    .argument('<remote>')
    .argument('<local>')
    .option('-r, --recursive', 'copy a directory and all below it')
    .addOption(atOption())
    .action((remote: string, local: string, _, command) =>
      transfer(command, 'download', remote, local),
    );

  program
    .command('mkdir')
    .description('make directories')
    .argument('<path...>')
    .option('-p, --parents', 'make missing parents, and accept a directory that exists')
    .action((paths: string[], { parents }, command) =>
      forEachPath(command, paths, (client, path) =>
        client
          .mkdir(path, { recursive: parents })
          .catch(advising('ENOENT', 'add -p to make its parents')),
      ),
    );

  program
    .command('mv')
    .description(
      'rename atomically to exactly the second name, replacing a file or an empty directory there',
    )
    .argument('<from>')
    .argument('<to>')
    .action((from: string, to: string, _, command) =>
      withClient(command, (client) =>
        client
          .rename(bytesOf(from), bytesOf(to))
          .catch(advising('EISDIR', 'give the full new name')),
      ),
    );

  program
    .command('rm')
    .description('remove files')
    .argument('<path...>')
    .option('-r, --recursive', 'remove directories and all below them')
    .option('-f, --force', 'accept a path that does not exist')
    .action((paths: string[], options, command) => {
      const startedAt = Date.now();
      return withProgress(
        () => `removing for ${Math.round((Date.now() - startedAt) / 1000)} s`,
        () =>
          forEachPath(command, paths, (client, path) =>
            client.rm(path, options).catch(advising('EISDIR', 'add -r')),
          ),
      );
    });

  program
    .command('chmod')
    .description('change permissions')
    .argument('<mode>', 'octal', octalMode)
    .argument('<path...>')
    .action((mode: number, paths: string[], _, command) =>
      forEachPath(command, paths, (client, path) => client.chmod(path, mode)),
    );

  program
    .command('chown')
    .description('change owner and group')
    .argument('<owner>', 'UID, UID:GID or :GID', owner)
    .argument('<path...>')
    .action((ids: ReturnType<typeof owner>, paths: string[], _, command) =>
      forEachPath(command, paths, (client, path) => client.chown(path, ids)),
    );

  program
    .command('ln')
    .description('make a hard link')
    .argument('<target>')
    .argument('<path>')
    .option('-s, --symbolic', 'make a symbolic link instead')
    .action((target: string, path: string, { symbolic }, command) =>
      withClient(command, (client) =>
        client[symbolic ? 'symlink' : 'link'](bytesOf(target), bytesOf(path)),
      ),
    );
}
