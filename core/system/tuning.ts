import { setFlagsFromString } from 'node:v8';
import { omitErrorStacks } from '../errors.ts';

/** For a process of our own that serves requests. The library leaves its host's settings alone. */
export function tuneProcess({ carriesChunks }: { carriesChunks: boolean }): void {
  omitErrorStacks();
  // Other versions may lack these flags.
  if (process.versions.v8.startsWith('13.')) {
    // Otherwise every 64 MiB of chunks that pass through start a full collection.
    setFlagsFromString('--external-memory-accounted-in-global-limit');
    // Load comes in bursts, and on few cores the best compiler would take its time from the first
    // one. So the cheap compilers come sooner, and that one only for what stays hot.
    setFlagsFromString('--invocation-count-for-feedback-allocation=2');
    setFlagsFromString('--baseline-batch-compilation-threshold=512');
    setFlagsFromString('--invocation-count-for-maglev=200');
    setFlagsFromString('--invocation-count-for-turbofan=30000');
  }
  // The young generation would grow to 64 MiB in each process, for a few percent of speed.
  setFlagsFromString('--semi-space-growth-factor=1');
  // The heap would grow to four times what is live. Chunks count as heap, and would then be
  // collected too often.
  if (!carriesChunks) setFlagsFromString('--heap-growing-percent=30');
}
