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

/** Draws from 0 to `count - 1`, where rank r comes up in proportion to 1 / (r + 1). */
export function zipf(count: number, random: () => number = Math.random): () => number {
  const totals = new Float64Array(count);
  let total = 0;
  for (let rank = 0; rank < count; rank++) {
    total += 1 / (rank + 1);
    totals[rank] = total;
  }
  return () => {
    const drawn = random() * (totals[count - 1] as number);
    let low = 0;
    let high = count - 1;
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((totals[middle] as number) < drawn) low = middle + 1;
      else high = middle;
    }
    return low;
  };
}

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
