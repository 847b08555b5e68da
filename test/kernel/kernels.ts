// Takes a kernel from Debian's archive into the cache, without installing it.
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { homedir } from 'node:os';
import { basename, join } from 'node:path';

export const CACHE = join(
  process.env.XDG_CACHE_HOME || join(homedir(), '.cache'),
  'dirpath/kernels',
);
const KEYRING = '/usr/share/keyrings/debian-archive-keyring.gpg';
/** ext4 needs the checksum without saying so. */
const MODULES = [
  'virtio_pci',
  'virtio_blk',
  '9pnet_virtio',
  '9p',
  'crc32c_generic',
  'ext4',
  'overlay',
  'fuse',
];

function output(program: string, args: string[], cwd?: string): string {
  return execFileSync(program, args, { cwd, encoding: 'utf8', stdio: ['ignore', 'pipe', 2] });
}

/** The flags that make apt see just this suite, and leave the machine's own lists alone. */
function openSuite(suite: string): string[] {
  const filters = ['Origin: Debian', 'Label: Debian'];
  const [mirror] = output('apt-get', ['indextargets', '--format', '$(REPO_URI)', ...filters]).split(
    '\n',
  );
  if (!mirror) throw new Error('apt knows no mirror of Debian; run `apt-get update`');
  const state = join(CACHE, 'suites', suite);
  fs.mkdirSync(join(state, 'lists/partial'), { recursive: true });
  fs.writeFileSync(
    join(state, 'sources.list'),
    `deb [arch=amd64 signed-by=${KEYRING}] ${mirror} ${suite} main\n`,
  );
  const flags = [
    `Dir::Etc::SourceList=${state}/sources.list`,
    'Dir::Etc::SourceParts=-',
    `Dir::State::Lists=${state}/lists`,
    'Dir::State::status=/dev/null',
    `Dir::Cache=${state}`,
    // The user that apt would download as cannot write to the cache.
    'APT::Sandbox::User=root',
  ].flatMap((option) => ['-o', option]);
  output('apt-get', [...flags, '-qq', 'update']);
  return flags;
}

/** The newest image of that version, and the packages that newer images keep their files in. */
function choosePackages(apt: string[], version: string | undefined): [string, ...string[]] {
  const names = output('apt-cache', [...apt, 'pkgnames', 'linux-']).split('\n');
  const releases = names
    .flatMap((name) => /^linux-image-(\d[^-]*(?:-\d+)?-amd64)$/.exec(name)?.[1] ?? [])
    // The archive can keep an image for longer than its modules.
    .filter(
      (release) =>
        names.includes(`linux-binary-${release}`) === names.includes(`linux-modules-${release}`),
    )
    .sort(new Intl.Collator('en', { numeric: true }).compare);
  const release = releases.findLast(
    (name) => !version || (name.startsWith(version) && !/^\d/.test(name.slice(version.length))),
  );
  if (!release) throw new Error(`the suite has no kernel ${version}, only: ${releases.join(' ')}`);
  const parts = [`linux-binary-${release}`, `linux-modules-${release}`];
  return [`linux-image-${release}`, ...parts.filter((name) => names.includes(name))];
}

/** Numbers them so that each follows those that it needs. One without a file is built in. */
function copyModules(files: string[], target: string): void {
  const canonical = (name: string): string => name.replaceAll('-', '_');
  const left = new Map(
    files
      .filter((file) => /\.ko(\.xz)?$/.test(file))
      .map((file) => [canonical(basename(file).replace(/\..*/, '')), file]),
  );
  let count = 0;
  function copy(name: string): void {
    const file = left.get(name);
    if (!file) return;
    left.delete(name);
    const bytes = execFileSync('xz', ['--decompress', '--stdout', '--force', file], {
      maxBuffer: 2 ** 28,
    });
    const needed = /\0depends=([^\0]*)/.exec(bytes.toString('latin1'))?.[1] ?? '';
    for (const other of needed.split(',')) copy(canonical(other));
    fs.writeFileSync(join(target, `${String(count++).padStart(2, '0')}-${name}.ko`), bytes);
  }
  fs.mkdirSync(target);
  for (const name of MODULES) copy(name);
}

/** A directory with `vmlinuz` and `modules/`. It appears in the cache by one rename. */
export function fetchKernel(suite: string, version: string | undefined): string {
  const apt = openSuite(suite);
  const packages = choosePackages(apt, version);
  const directory = join(CACHE, packages[0]);
  if (fs.existsSync(directory)) return directory;
  const scratch = fs.mkdtempSync(join(CACHE, 'unpacking-'));
  try {
    output('apt-get', [...apt, '-qq', 'download', ...packages], scratch);
    for (const file of fs.readdirSync(scratch))
      output('dpkg-deb', ['--extract', file, 'root'], scratch);
    const files = output('find', [join(scratch, 'root'), '-type', 'f']).split('\n');
    const image = files.find((file) => basename(file).startsWith('vmlinuz'));
    if (!image) throw new Error(`${packages[0]} holds no kernel`);
    const kernel = join(scratch, 'kernel');
    fs.mkdirSync(kernel);
    fs.copyFileSync(image, join(kernel, 'vmlinuz'));
    copyModules(files, join(kernel, 'modules'));
    fs.renameSync(kernel, directory);
    return directory;
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}
