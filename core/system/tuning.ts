import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { omitErrorStacks } from '../errors.ts';
import { MiB } from '../limits.ts';

const LARGE_HEAP_BYTES = 96 * MiB;
const CHECK_MS = 1000;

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
  if (carriesChunks) growSlowlyOnceLarge();
  else setFlagsFromString('--heap-growing-percent=30');
}

/**
 * The heap would grow to four times what is live. Chunks count as heap, so a small one must, or they
 * would be collected too often.
 */
function growSlowlyOnceLarge(): void {
  let wasLarge = false;
  setInterval(() => {
    const isLarge = getHeapStatistics().used_heap_size > LARGE_HEAP_BYTES;
    if (isLarge !== wasLarge) setFlagsFromString(`--heap-growing-percent=${isLarge ? 50 : 0}`);
    wasLarge = isLarge;
  }, CHECK_MS).unref();
}
