export const OPERATIONS = [
  'stat',
  'list',
  'setattr',
  'create',
  'mkdir',
  'unlink',
  'rmdir',
  'rename',
] as const;
export type Operation = (typeof OPERATIONS)[number];

export interface Step {
  /** From the start of the workload. It never falls. */
  atMs: number;
  operation: Operation;
  path: string[];
  /** The new path, for a rename. */
  to?: string[] | undefined;
  /** The file and line that it came from. */
  where?: string;
}

export type Steps = Iterable<Step> | AsyncIterable<Step>;
