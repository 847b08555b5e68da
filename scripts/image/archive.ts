import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { promisify } from 'node:util';

export interface Layer {
  /** The local directory that `paths` are relative to. */
  directory: string;
  paths: string[];
  /** Where `directory` appears in the image, without a leading slash. The default is the root. */
  destination?: string;
}

export interface Image {
  tag: string;
  layers: Layer[];
  /** Spelled as in the OCI image specification. */
  config: { Entrypoint: string[]; User: string; Env?: string[]; WorkingDir?: string };
}

// Equal files must give equal digests, so that a runtime keeps the layers it has already unpacked.
const REPRODUCIBLE = [
  '--sort=name',
  '--mtime=@0',
  '--owner=0',
  '--group=0',
  '--numeric-owner',
  '--mode=a+rX',
];

/** Writes the format of `docker save`, which Docker, kind, containerd and Podman all load. */
export async function writeArchive(image: Image, output: string): Promise<void> {
  await withScratchDirectory(async (scratch) => {
    const layerFiles: string[] = [];
    const digests: string[] = [];
    for (const layer of image.layers) {
      const name = `layer-${layerFiles.length}.tar`;
      await pack(layer, join(scratch, name));
      layerFiles.push(name);
      digests.push(await digestOf(join(scratch, name)));
    }
    const config = {
      architecture: process.arch === 'x64' ? 'amd64' : process.arch,
      os: 'linux',
      config: image.config,
      rootfs: { type: 'layers', diff_ids: digests },
    };
    const manifest = [{ Config: 'config.json', RepoTags: [image.tag], Layers: layerFiles }];
    await writeFile(join(scratch, 'config.json'), JSON.stringify(config));
    await writeFile(join(scratch, 'manifest.json'), JSON.stringify(manifest));
    await mkdir(dirname(output), { recursive: true });
    await pack(
      { directory: scratch, paths: ['manifest.json', 'config.json', ...layerFiles] },
      output,
    );
  });
}

export async function withScratchDirectory(
  use: (directory: string) => Promise<void>,
): Promise<void> {
  const directory = await mkdtemp(join(tmpdir(), 'dirpath-image-'));
  try {
    await use(directory);
  } finally {
    await rm(directory, { recursive: true, force: true });
  }
}

async function pack({ directory, paths, destination }: Layer, file: string): Promise<void> {
  // The S flag leaves the targets of symbolic links as they are.
  const move = destination === undefined ? [] : [`--transform=s,^,${destination}/,S`];
  const options = ['--create', '--force-local', `--file=${file}`, `--directory=${directory}`];
  await promisify(execFile)('tar', [...options, ...REPRODUCIBLE, ...move, '--', ...paths]);
}

async function digestOf(file: string): Promise<string> {
  const hash = createHash('sha256');
  await pipeline(createReadStream(file, { highWaterMark: 1 << 20 }), hash);
  return `sha256:${hash.digest('hex')}`;
}
