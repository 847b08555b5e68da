import { readFileSync } from 'node:fs';
import type { Request } from './request.ts';

/** What a request has for its ids once `idMapping` is agreed, unless it makes an inode. */
const NO_ID = 2 ** 32 - 1;

/**
 * The caller's user on this machine, whatever the mount maps it to. Undefined if the request does
 * not say, and the caller is outside our PID namespace or has ended.
 */
export function userOf({ uid, pid }: Request): number | undefined {
  if (uid !== NO_ID) return uid;
  try {
    // The fourth id is the one that file systems go by.
    const id = readFileSync(`/proc/${pid}/status`, 'latin1').match(/^Uid:(?:\s+\d+){3}\s+(\d+)/m);
    return id ? Number(id[1]) : undefined;
  } catch {
    return undefined;
  }
}
