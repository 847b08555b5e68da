import type { Command } from 'commander';
import type { DirectoryEntry } from '../../client/files/listing.ts';
import { joinPath } from '../../client/files/paths.ts';
import type { DirPathClient } from '../../client/library/client.ts';
import { displayName } from '../../core/display.ts';
import { hasCode } from '../../core/errors.ts';
import type { Attributes } from '../../core/protocol/values.ts';
import { bytesOf } from '../common/arguments.ts';
import { atOption, withClient } from '../common/locate.ts';
import {
  formatMode,
  formatTable,
  formatTime,
  nameForOutput,
  print,
  printJson,
} from '../common/output.ts';

/** A larger directory is printed as it comes, so that memory stays bounded. */
const MAX_SORTED_ENTRIES = 100_000;

interface ListOptions {
  long?: boolean;
  zero?: boolean;
}

async function printEntry(
  client: DirPathClient,
  path: Buffer,
  { name, type, attributes }: DirectoryEntry,
  options: ListOptions,
): Promise<void> {
  const end = options.zero ? '\0' : '\n';
  if (!options.long || !attributes) return print(nameForOutput(name), end);
  const { nlink, uid, gid, size, mtimeNs } = attributes;
  const numbers = [
    String(nlink).padStart(3),
    String(uid).padStart(5),
    String(gid).padStart(5),
    String(size).padStart(12),
  ];
  const target = type === 'symlink' ? [' -> ', nameForOutput(await client.readlink(path))] : [];
  return print(
    `${formatMode(attributes)} ${numbers.join(' ')} ${formatTime(mtimeNs)} `,
    nameForOutput(name),
    ...target,
    end,
  );
}

async function list(client: DirPathClient, path: Buffer, options: ListOptions): Promise<void> {
  const own = await client.stat(path, { followLink: false });
  const followed =
    own.type === 'symlink' && !options.long
      ? await client
          .stat(path)
          .catch((error) => (hasCode(error, 'ENOENT', 'ELOOP') ? own : Promise.reject(error)))
      : own;
  if (followed.type !== 'directory')
    return printEntry(client, path, { name: path, type: own.type, attributes: own }, options);
  const batch: DirectoryEntry[] = [];
  const flush = async (): Promise<void> => {
    batch.sort((a, b) => Buffer.compare(a.name, b.name));
    for (const entry of batch.splice(0))
      await printEntry(client, joinPath(path, entry.name), entry, options);
  };
  for await (const entry of client.list(path, { attributes: options.long })) {
    batch.push(entry);
    if (batch.length === MAX_SORTED_ENTRIES) await flush();
  }
  await flush();
}

function describe(path: Buffer, attributes: Attributes, target: Buffer | undefined): string {
  const { type, id, size, nlink, mode, uid, gid, atimeNs, mtimeNs, ctimeNs } = attributes;
  return formatTable([
    ['path', displayName(path) + (target ? ` -> ${displayName(target)}` : '')],
    ['type', type],
    ['id', id],
    [type === 'directory' ? 'entries' : 'size', size],
    ['links', nlink],
    ['mode', `${mode.toString(8).padStart(4, '0')} ${formatMode(attributes)}`],
    ['owner', `${uid}:${gid}`],
    ['accessed', formatTime(atimeNs)],
    ['modified', formatTime(mtimeNs)],
    ['changed', formatTime(ctimeNs)],
  ]);
}

/** The commands that show files. */
export function addReadingCommands(program: Command): void {
  program
    .command('ls')
    .description('list a directory, one name a line')
    .argument('[path]', 'a directory or file', '/')
    .option('-l, --long', 'show mode, links, owner, group, size and time')
    .option('-0, --zero', 'end each name with NUL instead of a newline')
    .addOption(atOption())
    .action((path: string, options: ListOptions, command) =>
      withClient(command, (client) => list(client, bytesOf(path), options)),
    );

  program
    .command('stat')
    .description('show the attributes of a path, without following a final symbolic link')
    .argument('<path>')
    .option('--json', 'print JSON; times are strings of nanoseconds')
    .addOption(atOption())
    .action((text: string, { json }, command) =>
      withClient(command, async (client) => {
        const path = bytesOf(text);
        const attributes = await client.stat(path, { followLink: false });
        if (json) return printJson(attributes);
        return print(
          describe(
            path,
            attributes,
            attributes.type === 'symlink' ? await client.readlink(path) : undefined,
          ),
        );
      }),
    );

  program
    .command('cat')
    .description('print files')
    .argument('<path...>')
    .addOption(atOption())
    .action((paths: string[], _, command) =>
      withClient(command, async (client) => {
        for (const path of paths)
          for await (const bytes of client.createReadStream(bytesOf(path))) await print(bytes);
      }),
    );
}
