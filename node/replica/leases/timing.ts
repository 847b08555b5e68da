export const HEARTBEAT_MS = 250;
export const LEASE_MS = 2000;
/**
 * A successor waits this long after its last grant: the lease, and a tenth for clocks that run at
 * unequal rates.
 */
export const LEASE_WAIT_MS = LEASE_MS * 1.1;
/** Heartbeats that a peer may miss before it is reported unreachable. */
export const MAX_MISSED_HEARTBEATS = 10;
/** How often idle slots are restarted, and commit notices and flushes are considered. */
export const TICK_MS = 100;
