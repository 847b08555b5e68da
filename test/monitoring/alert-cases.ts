/** Series in promtool's notation, with a sample each minute. */
export type Series = Record<string, string>;

export interface AlertCase {
  /** When the alerts are looked at. */
  minute: number;
  fires: { series: Series; labels: Record<string, string>; summary: string }[];
  /** By what each shows. */
  quiet: Record<string, Series>;
}

const cluster = 'files/demo';
const TIER = { cluster, tier: 'mds' };
const POD = { cluster, pod: 'demo-mds-0' };
const MOUNT = { node: 'node-1', volume: 'pvc-1', pod_uid: 'a' };
const MiB = 2 ** 20;
const DAY = 24 * 60;

function series(name: string, labels: object, values: string): Series {
  const selector = Object.entries(labels).map(([label, value]) => `${label}="${value}"`);
  return { [`dirpath_${name}{${selector}}`]: values };
}

const slots = (state: string, values: string, more = {}) =>
  series('operator_slots', { ...TIER, state, ...more }, values);
const available = (values: string) =>
  series('operator_condition', { cluster, type: 'Available' }, values);
const members = (state: string, values: string) =>
  series('operator_members', { ...TIER, state }, values);
const stall = (values: string) => series('operator_move_stalled_seconds', TIER, values);
const overloaded = (values: string) => series('operator_overloaded_members', { cluster }, values);
const log = (values: string) => series('log_bytes', POD, values);
const checksums = (values: string) => series('checksum_errors_total', POD, values);
const leader = (pod: string, values: string, namespace = 'system') =>
  series('operator_leader', { namespace, pod }, values);
const passes = (values: string) =>
  series('operator_last_pass_timestamp_seconds', { cluster }, values);
const last = (kind: string, values: string, pod = 'demo-index-0') =>
  series(`${kind}_last_success_timestamp_seconds`, { cluster, pod }, values);
const index = (values: string) => series('entries', { cluster, role: 'index' }, values);
const mountUp = (values: string) => series('csi_mount_up', MOUNT, values);
const losses = (values: string) =>
  series('mount_write_losses_total', { ...MOUNT, instance: 'host' }, values);
const disk = (free: string) => ({
  ...series('disk_free_bytes', POD, free),
  ...series('disk_size_bytes', POD, '10000x400'),
  ...series('disk_reserve_bytes', POD, '500x400'),
});

function aged(kind: string): AlertCase {
  const summary = `files/demo: the last ${kind} is 1d 3h 0m 0s old.`;
  return {
    minute: DAY + 181,
    fires: [
      { series: last(kind, '60x1700'), labels: { cluster }, summary },
      {
        series: { ...last(kind, '60x1615 stale'), ...last(kind, '_x1619 60x9', 'demo-index-1') },
        labels: { cluster },
        summary,
      },
    ],
    quiet: {
      'a daily one': last(kind, `60x${DAY} ${DAY * 60}x260`),
      'none yet': last(kind, '0x1700'),
    },
  };
}

export const ALERT_CASES: Record<string, AlertCase> = {
  DirPathSlotsUnavailable: {
    minute: 5,
    fires: [
      {
        series: slots('unavailable', '0 0 7x5'),
        labels: TIER,
        summary: 'files/demo: 7 mds slots have no live copy, so calls to them wait and fail.',
      },
    ],
    quiet: {
      'a moment': slots('unavailable', '0x4 7'),
      'other states': { ...slots('unavailable', '0x9'), ...slots('short', '7x9') },
    },
  },
  DirPathClusterUnavailable: {
    minute: 10,
    fires: [
      {
        series: available('0x10'),
        labels: { cluster },
        summary: 'files/demo has not started, or has too few copies to take writes.',
      },
    ],
    quiet: {
      'a start': available('_x8 0x2'),
      available: available('1x10'),
      'the other alert': { ...available('0x10'), ...slots('unavailable', '1x10') },
    },
  },
  DirPathSlotsShortOfCopies: {
    minute: 20,
    fires: [
      slots('short', '9x20'),
      {
        ...slots('short', '9x9 stale', { pod: 'old' }),
        ...slots('short', '_x10 9x10', { pod: 'new' }),
      },
    ].map((series) => ({
      series,
      labels: TIER,
      summary: 'files/demo: 9 mds slots have fewer copies than they should.',
    })),
    quiet: { 'a repair in time': slots('short', '0x9 9x10'), moves: slots('moving', '9x20') },
  },
  DirPathMemberDown: {
    minute: 20,
    fires: [
      {
        series: members('down', '2x20'),
        labels: TIER,
        summary: 'files/demo: 2 mds servers do not answer the operator.',
      },
    ],
    quiet: { 'a restart': members('down', '0x15 1x4'), 'a drain': members('draining', '1x20') },
  },
  DirPathMoveStuck: {
    minute: 20,
    fires: [
      {
        series: stall('0+60x20'),
        labels: TIER,
        summary: 'files/demo: a move in the mds tier has made no progress for 20m 0s.',
      },
    ],
    quiet: {
      'a slow move': stall('0+60x9 0+60x10'),
      'a long one': { ...stall('1x20'), ...slots('moving', '5x20') },
    },
  },
  DirPathLoadImbalanced: {
    minute: 40,
    fires: ['1x40', '2x8 0 '.repeat(5).trim()].map((values) => ({
      series: overloaded(values),
      labels: { cluster },
      summary: 'files/demo: a metadata server stays above its share of the load.',
    })),
    quiet: {
      even: overloaded('0x40'),
      'a burst': overloaded('0x29 1x10'),
      'evened out each time': overloaded('1 0 0 '.repeat(14).trim()),
    },
  },
  DirPathDiskFilling: {
    minute: 360,
    fires: [
      {
        series: disk('1000x360'),
        labels: POD,
        summary: 'files/demo: demo-mds-0 is running out of space, with 5% of its disk left.',
      },
      {
        series: disk('5300-5x360'),
        labels: POD,
        summary: 'files/demo: demo-mds-0 is running out of space, with 30% of its disk left.',
      },
    ],
    quiet: {
      steady: disk('3500x360'),
      'slow growth': disk('3860-1x360'),
      'fast growth with room': disk('9000-10x360'),
      'the other alert': disk('400x360'),
    },
  },
  DirPathDiskFull: {
    minute: 5,
    fires: [
      {
        series: disk('499x5'),
        labels: POD,
        summary: 'files/demo: demo-mds-0 is full, and refuses writes.',
      },
    ],
    quiet: { 'just enough': disk('500x5'), relieved: disk('400x3 900 900') },
  },
  DirPathLogGrowing: {
    minute: 20,
    fires: [
      {
        series: log(`${10 * MiB}+${MiB}x20`),
        labels: POD,
        summary: 'files/demo: the database of demo-mds-0 does not keep up with its log.',
      },
    ],
    quiet: {
      busy: log(`${4 * MiB}x20`),
      bursts: log(`${MiB} ${30 * MiB} ${30 * MiB} `.repeat(7).trim()),
    },
  },
  DirPathChecksumErrors: {
    minute: 130,
    fires: ['0x120 1x9', '_x120 1x10'].map((values) => ({
      series: checksums(values),
      labels: POD,
      summary: 'files/demo: demo-mds-0 has read damaged data from its disk in the last hour.',
    })),
    quiet: {
      none: checksums('0x130'),
      'long ago': checksums('0x9 3x120'),
      'a restart after that': checksums('3x120 0x9'),
    },
  },
  DirPathNoLeadingOperator: {
    minute: 10,
    fires: [
      { ...leader('a', '0x10'), ...leader('b', '0x10') },
      leader('a', '1x2 stale'),
      leader('a', '1x10', 'of-another-release'),
    ].map((series) => ({
      series,
      labels: {},
      summary: 'No DirPath operator leads, so failover and repair wait.',
    })),
    quiet: {
      'a standby': { ...leader('a', '1x10'), ...leader('b', '0x10') },
      'a takeover': leader('a', '1x9 0'),
    },
  },
  DirPathOperatorStalled: {
    minute: 10,
    fires: [
      {
        series: passes('0x10'),
        labels: { cluster },
        summary:
          'files/demo: the operator has stopped judging it, so its status and its other alerts are out of date.',
      },
    ],
    quiet: { running: passes('0+60x10') },
  },
  DirPathBackupOld: aged('backup'),
  DirPathCheckpointOld: aged('checkpoint'),
  DirPathNeverBackedUp: {
    minute: DAY + 180,
    fires: [index('1x1700'), { ...index('1x1700'), ...last('backup', '0x1700') }].map((series) => ({
      series,
      labels: { cluster },
      summary: 'files/demo has no backup.',
    })),
    quiet: {
      'a young cluster': index('_x600 1x1100'),
      'one backup': { ...index('1x1700'), ...last('backup', '0x1500 90000x199') },
    },
  },
  DirPathMountDown: {
    minute: 10,
    fires: [
      {
        series: mountUp('1 0x9'),
        labels: MOUNT,
        summary: 'A mount of pvc-1 on node-1 does not answer.',
      },
    ],
    quiet: { 'mounted again': mountUp('1x6 0 0 1 1'), 'its pod is gone': mountUp('0x7 stale') },
  },
  DirPathBufferedWritesLost: {
    minute: 130,
    fires: ['0x120 1x9', '_x120 1x10'].map((values) => ({
      series: losses(values),
      labels: { ...MOUNT, instance: 'host' },
      summary: 'A mount on node-1 could not store buffered writes in the last hour.',
    })),
    quiet: { none: losses('0x130'), 'long ago': losses('0x9 1x120') },
  },
};
