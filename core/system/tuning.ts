import { setFlagsFromString } from 'node:v8';
import { omitErrorStacks } from '../errors.ts';

/** For a process of our own that serves requests. The library leaves its host's settings alone. */
export function tuneProcess({ carriesChunks }: { carriesChunks: boolean }): void {
  omitErrorStacks();
  // Otherwise every 64 MiB of chunks that pass through start a full collection. Other versions may
  // lack the flag.
  if (process.versions.v8.startsWith('13.'))
    setFlagsFromString('--external-memory-accounted-in-global-limit');
  // The young generation would grow to 64 MiB in each process, for a few percent of speed.
  setFlagsFromString('--semi-space-growth-factor=1');
  // The heap would grow to four times what is live. Chunks count as heap, and would then be
  // collected too often.
  if (!carriesChunks) setFlagsFromString('--heap-growing-percent=30');
}
