import { rename } from 'node:fs/promises';
import { cpus, loadavg } from 'node:os';
import { setTimeout as delay } from 'node:timers/promises';
import { ROLES, type Role } from '../core/cluster/table.ts';
import { fsck } from '../node/fsck/fsck.ts';
import { Load } from '../test/failure/load.ts';
import { kill, Rig, until } from '../test/failure/rig.ts';

// How long clients stall when servers fail. Arguments choose the scenarios whose names contain
// them.

const FAILOVER_LIMIT_MS = 5000;
const PLANNED_LIMIT_MS = 500;

interface Scenario {
  name: string;
  limitMs: number;
  run(rig: Rig, load: Load): Promise<unknown>;
}

function failuresOf(role: Role): Scenario[] {
  const scenario = (
    name: string,
    harm: (rig: Rig, server: string, away: () => Promise<void>) => Promise<void>,
  ) => ({
    name,
    limitMs: FAILOVER_LIMIT_MS,
    async run(rig: Rig, load: Load) {
      const [server = ''] = await rig.copiesOf(role, 0);
      await harm(rig, server, async () => {
        await until(`${server} is out`, () => rig.isOut(role, server));
        await load.advance(10);
      });
    },
  });
  return [
    scenario(`kill -9 ${role}, restarted at once`, async (rig, server) =>
      kill(await rig.pidOf(server)),
    ),
    scenario(`kill -9 ${role}, stays down`, async (rig, server, away) => {
      // Without this file the server refuses to start.
      const identity = rig.dataOf(server, 'member.json');
      await rename(identity, `${identity}.aside`);
      await kill(await rig.pidOf(server));
      await away();
      await rename(`${identity}.aside`, identity);
    }),
    scenario(`SIGSTOP ${role}`, async (rig, server, away) =>
      rig.paused([await rig.pidOf(server)], away),
    ),
  ];
}

const SCENARIOS: Scenario[] = [
  { name: 'no fault', limitMs: PLANNED_LIMIT_MS, run: () => delay(10_000) },
  ...ROLES.flatMap(failuresOf),
  { name: 'rolling restart', limitMs: PLANNED_LIMIT_MS, run: (rig) => rig.rollingRestart() },
  {
    name: 'operator stopped for 60 s',
    limitMs: PLANNED_LIMIT_MS,
    run: (rig) => rig.withoutOperator(() => delay(60_000)),
  },
];

function printRow(name: string, ...cells: (string | number)[]): void {
  console.log(name.padEnd(34) + cells.map((cell) => String(cell).padStart(10)).join(''));
}

/** The measurement goes on until the server is back in all its slots. */
async function measure(rig: Rig, { name, limitMs, run }: Scenario): Promise<boolean> {
  const load = new Load(rig.client, `/${name}`);
  try {
    await load.advance(10);
    load.longestMs = 0;
    await run(rig, load);
    await rig.healed();
    await load.advance(10);
  } catch (error) {
    if (load.errors.length === 0) throw error;
  } finally {
    await load.stop();
  }
  const machineLoad = loadavg()[0]?.toFixed(1) ?? '';
  const losses = await load.losses();
  const met = load.longestMs <= limitMs && load.errors.length === 0 && losses.length === 0;
  const stallMs = Math.round(load.longestMs);
  printRow(
    name,
    stallMs,
    limitMs,
    load.calls,
    load.errors.length,
    losses.length,
    machineLoad,
    met ? 'ok' : 'MISSED',
  );
  for (const line of [...load.errors, ...losses]) console.log(`  ${line}`);
  return met;
}

const wanted = process.argv.slice(2);
const chosen = SCENARIOS.filter(
  ({ name }) => wanted.length === 0 || wanted.some((part) => name.includes(part)),
);
if (chosen.length === 0)
  throw new Error(`no such scenario; there are: ${SCENARIOS.map(({ name }) => name).join('; ')}`);

console.log(
  `${cpus().length} x ${cpus()[0]?.model}, Node ${process.version}; 2 index, 3 MDS, 2 OSD, 2 copies`,
);
const rig = await Rig.start({});
for (const signal of ['SIGINT', 'SIGTERM'])
  process.once(signal, () => rig.remove().finally(() => process.exit(1)));
try {
  await rig.healed();
  printRow('scenario', 'stall ms', 'limit ms', 'calls', 'errors', 'lost', 'loadavg', 'result');
  for (const scenario of chosen) if (!(await measure(rig, scenario))) process.exitCode = 1;
  const { clean, problems } = await fsck(rig.cluster);
  console.log(clean ? 'fsck is clean' : problems);
  if (!clean) process.exitCode = 1;
} finally {
  await rig.remove();
}
