import { constants, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, type TestContext, test } from 'vitest';
import { wouldGoStale } from '../../../client/mount/state/overlay.ts';
import { isMounted, Stage } from '../mounts.ts';
import { shell } from '../programs.ts';

const stage = new Stage();

const LOWER = `
  mkdir -p etc/conf.d usr/bin usr/share/doc/{a,b}/deep var/cache/old opt/moved/inner srv/{x,y}
  for f in etc/{hosts,passwd,conf.d/one,gone,renamed,replaced} usr/share/doc/{a,b}/{f,deep/g} \\
    var/cache/old/f opt/moved/{f,inner/g} srv/{x,y}/f usr/bin/tool; do echo "$f" > "$f"; done
  seq 900000 > usr/large; truncate -s 3M usr/sparse; echo end >> usr/sparse
  ln usr/bin/tool usr/bin/alias; ln -s hosts etc/link; mkfifo etc/fifo
  chown 1000:50 etc/passwd; chmod 4751 usr/bin/tool`;

/** What the steps of a container's build do to the layer below them. */
const BUILD = `
  echo more >> etc/hosts; cat etc/hosts; echo again >> etc/hosts
  chmod 600 etc/passwd; stat -c '%a %u %h' etc/passwd
  echo more >> usr/large; echo more >> usr/sparse
  echo more >> usr/bin/tool; ln usr/bin/tool usr/bin/third; ln etc/conf.d/one etc/two
  chown -h 7 etc/link etc/fifo
  rm etc/gone; echo back > etc/gone; rm etc/hosts
  mv etc/renamed etc/new; mv etc/new etc/replaced
  rm -rf var/cache; mkdir var/cache; echo fresh > var/cache/fresh
  rm -rf usr/share/doc
  mv opt/moved usr/arrived; rm usr/arrived/f; mv usr/arrived/inner opt/moved
  rm srv/y/f; mv -T srv/x srv/y
  exec 3>> etc/conf.d/one; rm etc/conf.d/one; echo late >&3; exec 3>&-
  tar -C "$1" -cf - etc usr/share usr/bin var | tar -xf -
  cat etc/two etc/hosts`;

/** With the devices' numbers, which tell whiteouts, and the attributes that overlayfs goes by. */
const describeLayer = (directory: string): Promise<string> =>
  shell(
    directory,
    `{ find . -mindepth 1 ! -type c -printf '%p %y %U:%G %m %n %l\\n' -type f -exec md5sum {} +
    find . -type c -exec stat -c '%n %t:%T %a' {} +
    find . -type d -print0 | xargs -0 python3 -ISc "import os, sys
for p in sys.argv[1:]: print(p, [(n, os.getxattr(p, n)) for n in sorted(os.listxattr(p)) if n.endswith(('opaque', 'redirect'))])"
    } | sort`,
  );

/** The layers are `upper` and `work` in `directory`. Resolves with the mount point. */
async function overlay(lower: string, directory: string, options: string): Promise<string> {
  const merged = await stage.mountPoint('merged');
  onTestFinished(async () => {
    if (isMounted(merged)) await shell('/', 'umount -l "$1"', merged);
  });
  await shell(
    directory,
    'mkdir -p upper work; mount -t overlay overlay -o "lowerdir=$1,upperdir=$PWD/upper,workdir=$PWD/work,$2" "$3"',
    lower,
    options,
    merged,
  );
  return merged;
}

/** The local disk may itself be an overlay, which cannot be an upper layer. */
async function inMemory({ skip }: TestContext): Promise<string> {
  skip(!readFileSync('/proc/filesystems', 'utf8').includes('overlay'), 'this needs overlayfs');
  const point = await stage.mountPoint('local');
  await shell('/', 'mount -t tmpfs tmpfs "$1"', point);
  return point;
}

test.for(['redirect_dir=off', 'redirect_dir=on,metacopy=on'])(
  'a build with its upper layer on a mount gives what it gives on a local one, with %s',
  async (options, context) => {
    const local = await inMemory(context);
    const lower = join(local, 'lower');
    await shell(local, `mkdir lower; cd lower; ${LOWER}`);
    const { a, b } = await stage.directory();
    const build = async (directory: string): Promise<string[]> => {
      const merged = await overlay(lower, directory, options);
      const results = [await shell(merged, BUILD, lower), await describeLayer(merged)];
      await shell('/', 'umount "$1"', merged);
      return results;
    };
    const [output, tree] = await build(local);
    expect(await build(a)).toEqual([output, tree]);

    expect(await describeLayer(join(b, 'upper'))).toBe(await describeLayer(join(local, 'upper')));
    expect(await describeLayer(await overlay(lower, b, options))).toBe(tree);
    expect(stage.a.log + stage.b.log).not.toMatch(/EIO|lost/);
  },
);

const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;

test.for([
  ['6.1.0-50-amd64', true],
  ['6.18.3', true],
  ['7.2.9', true],
  ['7.3.0-rc1', false],
  ['7.10.0', false],
  ['10.0.0', false],
] as const)('Linux %s has the unnamed files of overlayfs refused: %s', ([kernel, isRefused]) => {
  expect(wouldGoStale(constants.O_WRONLY, kernel)).toBe(isRefused);
  expect(wouldGoStale(constants.O_WRONLY | O_TMPFILE, kernel)).toBe(false);
});
