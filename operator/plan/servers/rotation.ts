import {
  type Certificates,
  fingerprintOf,
  type Generation,
  type Keyring,
  MAX_PREVIOUS_GENERATIONS,
} from '../../../core/security/keyring.ts';
import { expiryMsOf } from '../../../core/security/tls.ts';
import { type Finding, listOf } from '../findings.ts';

// A generation is first accepted by every server, then used, and only then is the one before it
// refused.

const DAY_MS = 86_400_000;
export const CERTIFICATE_LIFE_MS = 5 * 365 * DAY_MS;
const RENEW_BEFORE_MS = 365 * DAY_MS;
/**
 * This close to the end, a server that is down is not waited for. The others need minutes to read
 * the file.
 */
const LAST_CALL_MS = 15 * 60_000;

export interface KeyWish {
  /** Missing for no TLS. */
  certificates: 'issued' | Certificates | undefined;
  rotatedAt: string | undefined;
  overlapMs: number;
}

/** What a new generation must have. */
export interface Order {
  /** Missing if it needs a new one. */
  clusterKey: string | undefined;
  certificates: KeyWish['certificates'];
  rotatedAt: string | undefined;
}

export type RotationStep =
  | { step: 'stage'; order: Order }
  | { step: 'store'; keyring: Keyring; reason: 'KeysRotated' | 'OldKeysDropped'; message: string }
  | { step: 'wait'; findings: Finding[] };

export function endMsOf({ certificates }: Pick<Generation, 'certificates'>): number {
  if (!certificates) return Number.POSITIVE_INFINITY;
  const { server, client } = certificates;
  return Math.min(expiryMsOf(server, client.authority), expiryMsOf(client, server.authority));
}

/** Nothing if the generation is as the spec asks. Removing `rotatedAt` rotates nothing. */
function orderFor(generation: Generation, wish: KeyWish, wallMs: number): Order | undefined {
  const { clusterKey, certificates } = generation;
  const { rotatedAt = generation.rotatedAt } = wish;
  if (rotatedAt !== generation.rotatedAt)
    return { clusterKey: undefined, certificates: wish.certificates, rotatedAt };
  const fits =
    wish.certificates === 'issued'
      ? certificates?.issued && endMsOf(generation) - wallMs > RENEW_BEFORE_MS
      : fingerprintOf([generation]) ===
        fingerprintOf([{ clusterKey, certificates: wish.certificates }]);
  return fits ? undefined : { clusterKey, certificates: wish.certificates, rotatedAt };
}

function promote({ next: _, ...keyring }: Keyring, next: Generation, wallMs: number): RotationStep {
  const { current } = keyring;
  // Nobody asked for a renewal, so it must end no connection file early.
  const isRenewal =
    next.clusterKey === current.clusterKey &&
    next.certificates?.issued &&
    current.certificates?.issued;
  const previous = [current, ...keyring.previous].map((old) =>
    isRenewal ? old : { replacedAtMs: wallMs, ...old },
  );
  return {
    step: 'store',
    keyring: { ...keyring, current: next, previous },
    reason: 'KeysRotated',
    message: `the keys ${fingerprintOf([next])} have replaced ${fingerprintOf([current])}`,
  };
}

/**
 * `lagging` names the servers that are not known to have this keyring, and `behind` those of them
 * that answer.
 */
export function planRotation(
  keyring: Keyring,
  wish: KeyWish,
  { lagging, behind }: Record<'lagging' | 'behind', string[]>,
  wallMs: number,
): RotationStep {
  const { current, next, previous } = keyring;
  const wait = (reason: Finding['reason'], message: string): RotationStep => ({
    step: 'wait',
    findings: [{ reason, message }],
  });
  const waitForServers = wait(
    'Rotating',
    `waiting for ${listOf(lagging)} to read the new key file`,
  );
  // With expired certificates no server can be asked, and there is no service left to protect.
  const leftMs = endMsOf(current) - wallMs;
  const mayAdvance = (leftMs < LAST_CALL_MS ? behind : lagging).length === 0 || leftMs <= 0;
  if (next && leftMs > 0 && (endMsOf(next) <= wallMs || orderFor(next, wish, wallMs))) {
    const message = `the keys ${fingerprintOf([next])} were never used, and are no longer wanted`;
    const { next: _, ...without } = keyring;
    return { step: 'store', keyring: without, reason: 'OldKeysDropped', message };
  }
  if (next) return mayAdvance ? promote(keyring, next, wallMs) : waitForServers;

  const untilMs = (old: Keyring['previous'][number]): number =>
    Math.min(endMsOf(old), (old.replacedAtMs ?? Number.POSITIVE_INFINITY) + wish.overlapMs);
  const kept = previous.filter((old) => untilMs(old) > wallMs);
  if (kept.length < previous.length && mayAdvance) {
    const dropped = previous
      .filter((old) => !kept.includes(old))
      .map((old) => fingerprintOf([old]));
    const message = `the keys ${dropped.join(', ')} are no longer accepted`;
    return {
      step: 'store',
      keyring: { ...keyring, previous: kept },
      reason: 'OldKeysDropped',
      message,
    };
  }
  const order = orderFor(current, wish, wallMs);
  if (order && previous.length < MAX_PREVIOUS_GENERATIONS) return { step: 'stage', order };
  if (kept.length < previous.length) return waitForServers;
  if (order)
    return wait(
      'Rotating',
      `${previous.length} replaced keys are still accepted; lower overlapSeconds`,
    );
  if (previous.length === 0) return { step: 'wait', findings: [] };

  const plain = current.certificates && previous.some(({ certificates }) => !certificates);
  const until = new Date(Math.max(...previous.map(untilMs))).toISOString();
  const what = plain ? 'connections without TLS' : 'replaced keys or certificates';
  return wait(
    'OldKeysAccepted',
    `${what} are accepted until ${until}; give clients new connection files by then`,
  );
}
