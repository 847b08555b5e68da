import { Command } from 'commander';
import { buildImage, type ImageOptions } from './index.ts';

const command = new Command('image')
  .description('Build the container image from local files, where no base image can be pulled.')
  .option('--tag <name:version>', 'the name of the image (default: dirpath:<package version>)')
  .option('--output <file>', 'the archive to write (default: dirpath-image.tar)')
  .parse();

try {
  const { tag, archivePath } = await buildImage(command.opts<ImageOptions>());
  console.log(`Wrote ${tag} to ${archivePath}`);
  console.log(
    'Load it with `docker load --input`, `kind load image-archive` or `ctr -n k8s.io images import`.',
  );
} catch (error) {
  command.error((error as Error).message);
}
