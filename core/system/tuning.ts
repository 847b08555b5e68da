import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { omitErrorStacks } from '../errors.ts';
import { MiB } from '../limits.ts';

const LARGE_HEAP_BYTES = 96 * MiB;
const CHECK_MS = 1000;

/**
 * By how many percent the heap may outgrow what is live, by what passes through the process. Buffers
 * count as heap, so with little room a small heap would be collected in full for each few of them.
 */
const GROWTH = {
  metadata: { small: 30, large: 30 },
  'small writes': { small: 100, large: 30 },
  chunks: { small: 200, large: 50 },
};

export type Traffic = keyof typeof GROWTH;

/** For a process of our own that serves requests. The library leaves its host's settings alone. */
export function tuneProcess(traffic: Traffic): void {
  omitErrorStacks();
  // Other versions may lack these flags.
  if (process.versions.v8.startsWith('13.')) {
    // Otherwise every 64 MiB of chunks that pass through start a full collection.
    setFlagsFromString('--external-memory-accounted-in-global-limit');
    // Those that have died young are then freed after each 32 MiB, and their memory is used again.
    setFlagsFromString('--scavenger-max-new-space-capacity-mb=16');
    // Load comes in bursts, and on few cores the best compiler would take its time from the first
    // one. So the cheap compilers come sooner, and that one only for what stays hot.
    setFlagsFromString('--invocation-count-for-feedback-allocation=2');
    setFlagsFromString('--baseline-batch-compilation-threshold=512');
    setFlagsFromString('--invocation-count-for-maglev=200');
    setFlagsFromString('--invocation-count-for-turbofan=30000');
  }
  // The young generation would grow to 64 MiB in each process, for a few percent of speed.
  setFlagsFromString('--semi-space-growth-factor=1');
  limitGrowth(GROWTH[traffic]);
}

function limitGrowth({ small, large }: (typeof GROWTH)[Traffic]): void {
  let percent: number | undefined;
  const check = (): void => {
    const fitting = getHeapStatistics().used_heap_size > LARGE_HEAP_BYTES ? large : small;
    if (fitting !== percent) setFlagsFromString(`--heap-growing-percent=${fitting}`);
    percent = fitting;
  };
  check();
  if (small !== large) setInterval(check, CHECK_MS).unref();
}
