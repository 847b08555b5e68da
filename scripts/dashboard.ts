// The chart's Grafana dashboard. scripts/generate.ts writes it to
// charts/dirpath/files/dashboard.json.

const DATASOURCE = { type: 'prometheus', uid: '$datasource' };
const GRID_COLUMNS = 24;
const OURS = 'cluster="$cluster"';

type Query = [expression: string, legend: string];

interface Panel {
  type: 'stat' | 'timeseries';
  title: string;
  description: string;
  queries: Query[];
  defaults: object;
}

const rate = (metric: string, labels = OURS): string =>
  `rate(${metric}{${labels}}[$__rate_interval])`;
const slowest = (histogram: string, by: string, labels = OURS): string =>
  `histogram_quantile(0.99, sum by (le, ${by}) (${rate(`${histogram}_bucket`, labels)}))`;
const colours = (below: string, from: string): object => ({
  mode: 'absolute',
  steps: [
    { color: below, value: null },
    { color: from, value: 1 },
  ],
});

function chart(title: string, unit: string, description: string, ...queries: Query[]): Panel {
  return { type: 'timeseries', title, description, queries, defaults: { unit, min: 0 } };
}

function holds(title: string, description: string, expression: string, otherwise: string): Panel {
  const mappings = [{ type: 'value', options: { 0: { text: 'No' }, 1: { text: 'Yes' } } }];
  const defaults = { mappings, thresholds: colours(otherwise, 'green') };
  return { type: 'stat', title, description, queries: [[expression, '']], defaults };
}

function tally(title: string, description: string, expression: string, ifAny: string): Panel {
  const defaults = { decimals: 0, thresholds: colours('green', ifAny) };
  return { type: 'stat', title, description, queries: [[expression, '']], defaults };
}

const condition = (type: string): string =>
  `min(dirpath_operator_condition{${OURS},type="${type}"})`;
const slots = (state: string): string =>
  `sum(max by (tier) (dirpath_operator_slots{${OURS},state="${state}"}))`;
const SERVERS = `${OURS},role=~"index|mds|osd"`;
const MOUNTS = 'volume=~"$volume"';

const ROWS: Record<string, Panel[]> = {
  Health: [
    holds('Available', 'Every slot can be read and written.', condition('Available'), 'red'),
    holds('Redundant', 'Every slot has all its copies.', condition('Redundant'), 'orange'),
    holds('Ready', 'Spec and state agree, and nothing is moving.', condition('Ready'), 'blue'),
    holds(
      'Operator leads',
      'Without one, failover and repair wait.',
      'max(dirpath_operator_leader)',
      'red',
    ),
    tally(
      'Members down',
      'They do not answer the operator.',
      `sum(max by (tier) (dirpath_operator_members{${OURS},state="down"}))`,
      'orange',
    ),
    tally('Slots unavailable', 'No in-sync copy is alive.', slots('unavailable'), 'red'),
    tally('Slots short', 'They have fewer copies than they should.', slots('short'), 'orange'),
    tally('Slots moving', 'A copy is being filled or dropped.', slots('moving'), 'blue'),
  ],
  Requests: [
    chart('Requests by server', 'reqps', 'From clients and other servers, without replication.', [
      `sum by (pod) (${rate('dirpath_requests_total')})`,
      '{{pod}}',
    ]),
    chart('Requests by operation', 'reqps', 'The ten most frequent.', [
      `topk(10, sum by (role, operation) (${rate('dirpath_requests_total')}))`,
      '{{role}} {{operation}}',
    ]),
    chart('Outcomes', 'reqps', 'Clients retry EAGAIN and EREMOTE. EIO and ENOSPC need attention.', [
      `sum by (outcome) (${rate('dirpath_requests_total')})`,
      '{{outcome}}',
    ]),
    chart('Latency, 99th percentile', 's', 'From receiving a request to answering it.', [
      slowest('dirpath_request_duration_seconds', 'role'),
      '{{role}}',
    ]),
    chart('Queue delay', 's', 'How long requests wait before they are taken up.', [
      `max by (pod) (dirpath_queue_delay_seconds{${OURS}})`,
      '{{pod}}',
    ]),
    chart(
      'Load for its share',
      'none',
      'At 1 a metadata server has just the load that its weight calls for.',
      [`max by (member) (dirpath_operator_load_ratio{${OURS},tier="mds"})`, '{{member}}'],
    ),
  ],
  Placement: [
    chart('Slots led', 'none', 'The slots that each server is the serving primary of.', [
      `max by (pod) (dirpath_slots{${OURS},state="primary"})`,
      '{{pod}}',
    ]),
    chart('Slots in trouble or moving', 'none', 'By tier.', [
      `max by (tier, state) (dirpath_operator_slots{${OURS}})`,
      '{{tier}} {{state}}',
    ]),
    chart('Members', 'none', 'By tier and state.', [
      `max by (tier, state) (dirpath_operator_members{${OURS}}) > 0`,
      '{{tier}} {{state}}',
    ]),
    chart('Moves and repairs', 'Bps', 'Sent to joining copies.', [
      `sum by (pod) (${rate('dirpath_moved_bytes_total')})`,
      '{{pod}}',
    ]),
    chart('Longest stall of a move', 's', 'How long a move has made no progress.', [
      `max by (tier) (dirpath_operator_move_stalled_seconds{${OURS}})`,
      '{{tier}}',
    ]),
    chart('Decisions', 'none', 'Since the leading operator took over.', [
      `sum by (reason) (dirpath_operator_events_total{${OURS}})`,
      '{{reason}}',
    ]),
  ],
  Storage: [
    chart('Disk used', 'percentunit', 'Writes are refused at 100%.', [
      `max by (pod) ((dirpath_disk_size_bytes{${OURS}} - dirpath_disk_free_bytes) / (dirpath_disk_size_bytes - dirpath_disk_reserve_bytes))`,
      '{{pod}}',
    ]),
    chart('File data', 'bytes', 'In all copies held.', [
      `max by (pod) (dirpath_stored_bytes{${OURS},role!="index"})`,
      '{{pod}}',
    ]),
    chart('Entries', 'short', 'Directories, directory entries or chunks, in all copies held.', [
      `max by (pod) (dirpath_entries{${OURS}})`,
      '{{pod}}',
    ]),
    chart('Log', 'bytes', 'A server empties it at 4 MiB, and holds writers back at 32 MiB.', [
      `max by (pod) (dirpath_log_bytes{${OURS}})`,
      '{{pod}}',
    ]),
    chart('Checksum errors', 'none', 'In the last hour. Replace a disk where they keep coming.', [
      `sum by (pod) (increase(dirpath_checksum_errors_total{${OURS}}[1h]))`,
      '{{pod}}',
    ]),
  ],
  Processes: [
    chart('Processor', 'percentunit', 'A server does its requests on one core.', [
      `sum by (pod) (${rate('process_cpu_seconds_total', SERVERS)})`,
      '{{pod}}',
    ]),
    chart('Memory', 'bytes', 'Resident, with the mapped pages of the database.', [
      `max by (pod) (process_resident_memory_bytes{${SERVERS}})`,
      '{{pod}}',
    ]),
  ],
  'Mounts, of all clusters': [
    chart('Mounts that answer', 'none', 'By node.', [
      `sum by (node) (dirpath_csi_mount_up{${MOUNTS}})`,
      '{{node}}',
    ]),
    chart('Mount requests', 'reqps', 'The ten most frequent operations.', [
      `topk(10, sum by (operation) (${rate('dirpath_mount_requests_total', MOUNTS)}))`,
      '{{operation}}',
    ]),
    chart('Mount latency, 99th percentile', 's', 'Without the waits for locks.', [
      slowest('dirpath_mount_request_duration_seconds', 'kind', `${MOUNTS},kind!="wait"`),
      '{{kind}}',
    ]),
    chart(
      'Mount throughput',
      'Bps',
      "Reads that the kernel's cache answers are not counted.",
      [`sum(${rate('dirpath_mount_read_bytes_total', MOUNTS)})`, 'read'],
      [`sum(${rate('dirpath_mount_written_bytes_total', MOUNTS)})`, 'written'],
    ),
    chart('Buffered writes', 'bytes', 'What the cluster does not have yet.', [
      `sum by (node) (dirpath_mount_buffered_bytes{${MOUNTS}})`,
      '{{node}}',
    ]),
    chart('Memory of mounts', 'bytes', 'Kubernetes counts it against no pod.', [
      `sum by (node) (process_resident_memory_bytes{${MOUNTS},pod_uid!=""})`,
      '{{node}}',
    ]),
  ],
};

function panelOf({ type, title, description, queries, defaults }: Panel, gridPos: object): object {
  const instant = type === 'stat';
  const targets = queries.map(([expr, legendFormat], at) => {
    return {
      refId: 'ABC'[at],
      datasource: DATASOURCE,
      expr,
      legendFormat,
      instant,
      range: !instant,
    };
  });
  const options = instant
    ? { colorMode: 'background', graphMode: 'none', reduceOptions: { calcs: ['lastNotNull'] } }
    : {
        legend: { showLegend: true, displayMode: 'list', placement: 'bottom' },
        tooltip: { mode: 'multi', sort: 'desc' },
      };
  return {
    type,
    title,
    description,
    gridPos,
    datasource: DATASOURCE,
    targets,
    fieldConfig: { defaults, overrides: [] },
    options,
  };
}

function panels(): object[] {
  const placed: object[] = [];
  let y = 0;
  for (const [title, row] of Object.entries(ROWS)) {
    placed.push({
      type: 'row',
      title,
      collapsed: false,
      gridPos: { x: 0, y: y++, w: GRID_COLUMNS, h: 1 },
    });
    const [perLine, h] = row[0]?.type === 'stat' ? [row.length, 4] : [3, 8];
    for (let from = 0; from < row.length; from += perLine, y += h) {
      const line = row.slice(from, from + perLine);
      const w = GRID_COLUMNS / line.length;
      placed.push(...line.map((panel, at) => panelOf(panel, { x: at * w, y, w, h })));
    }
  }
  return placed.map((panel, at) => ({ id: at + 1, ...panel }));
}

export function dashboard(): object {
  const choice = (name: string, label: string, metric: string): object => {
    const query = `label_values(${metric}, ${name})`;
    return { type: 'query', name, label, datasource: DATASOURCE, query, refresh: 2, sort: 1 };
  };
  const all = {
    includeAll: true,
    multi: true,
    allValue: '.*',
    current: { text: 'All', value: '$__all' },
  };
  const list = [
    { type: 'datasource', name: 'datasource', label: 'Data source', query: 'prometheus' },
    choice('cluster', 'Cluster', 'dirpath_entries'),
    { ...choice('volume', 'Volume', 'dirpath_csi_mount_up'), ...all },
  ];
  return {
    uid: 'dirpath',
    title: 'DirPath',
    tags: ['dirpath'],
    schemaVersion: 39,
    graphTooltip: 1,
    refresh: '30s',
    time: { from: 'now-3h', to: 'now' },
    templating: { list },
    panels: panels(),
  };
}
