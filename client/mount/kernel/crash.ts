import { inspect } from 'node:util';
import type { Device } from './device.ts';

/**
 * Node waits for its threads when it exits, and one that is sending a notification may be waiting
 * for an answer that a crashed mount never gives. The process would then pass for one that lives.
 * So it kills itself instead, which tells the CSI plugin that it may abort the mount.
 */
export function dieVisibly(device: Device, warn: (message: string) => void): void {
  let cause: unknown;
  const remember = (error: unknown): void => {
    cause = error;
  };
  const exit = (): void => {
    if (!device.isNotifying) return;
    // Node would print it only after this.
    if (cause !== undefined) warn(inspect(cause));
    process.kill(process.pid, 'SIGKILL');
  };
  process.on('uncaughtExceptionMonitor', remember).on('exit', exit);
  void device.ended.then(() => process.off('uncaughtExceptionMonitor', remember).off('exit', exit));
}
