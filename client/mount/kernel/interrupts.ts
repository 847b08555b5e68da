import { readFileSync } from 'node:fs';
import { constants } from 'node:os';

// The kernel reports every signal that a caller handles, timers and SIGCHLD too, and does not
// restart a call that we fail with EINTR. Programs do not expect that of `stat` or `mkdir`, so it
// must not happen during a mere failover.

export const INTERRUPT_CHECK_MS = 500;
const PATIENCE_MS = 20_000;

const { SIGKILL, SIGINT, SIGTERM, SIGQUIT, SIGHUP } = constants.signals;
const ENDING_SIGNALS = [SIGKILL, SIGINT, SIGTERM, SIGQUIT, SIGHUP].reduce(
  (mask, bit) => mask | (1 << (bit - 1)),
  0,
);

function isToldToEnd(pid: number): boolean {
  try {
    const masks = readFileSync(`/proc/${pid}/status`, 'latin1').matchAll(
      /^(?:Sig|Shd)Pnd:\s*\w*(\w{8})$/gm,
    );
    return [...masks].some(([, mask]) => Number.parseInt(mask as string, 16) & ENDING_SIGNALS);
  } catch {
    return false;
  }
}

/** Whether to fail a request whose caller got a signal this long ago. */
export const givesUp = (pid: number, waitedMs: number): boolean =>
  waitedMs >= PATIENCE_MS || isToldToEnd(pid);
