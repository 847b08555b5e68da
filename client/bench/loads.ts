import { zipf } from './zipf.ts';

/** In the order in which they run. */
export const OPERATIONS = [
  'create',
  'stat',
  'list',
  'rename',
  'unlink',
  'mkdir',
  'write-small',
  'read-small',
  'write-large',
  'read-large',
];

export const LOADS = ['uniform', 'zipf', 'one-directory'] as const;
export type Load = (typeof LOADS)[number];

const FILES_PER_DIRECTORY = 250;

/** Where a load puts its files, and in which order it reads them. */
export interface Layout {
  directories: number;
  directoryOf(file: number): number;
  /** The file that the nth read goes to. */
  fileToRead(n: number): number;
}

/** Under `zipf`, both the directories' sizes and the files' popularity are skewed. */
export function layoutOf(load: Load, files: number): Layout {
  const directories = load === 'one-directory' ? 1 : Math.ceil(files / FILES_PER_DIRECTORY);
  if (load !== 'zipf')
    return {
      directories,
      directoryOf: (file) => Math.floor((file * directories) / files),
      fileToRead: (n) => n,
    };
  const places = Uint32Array.from({ length: files }, zipf(directories));
  return { directories, directoryOf: (file) => places[file] as number, fileToRead: zipf(files) };
}
