// `pgbench` on a mount of the system that is named, DirPath by default. On DirPath it then kills the
// mount and an OSD under load, and fails unless PostgreSQL recovers with every commit and checksum.
import { equal, ok } from 'node:assert/strict';
import { chmod, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { run, Site, until } from './compare/site.ts';
import { dirpathIn, SYSTEMS, startServers } from './compare/systems.ts';

const SCALE = 10;
const CLIENTS = 4;
const SECONDS = 20;
const COMMITS_BEFORE_KILL = 1000;
const AS_POSTGRES = [
  'setpriv',
  '--reuid=postgres',
  '--regid=postgres',
  '--clear-groups',
  'env',
  '-C',
  '/',
];
const TOTALS = [
  'abalance) from pgbench_accounts',
  'bbalance) from pgbench_branches',
  'tbalance) from pgbench_tellers',
  'delta) from pgbench_history',
];

const system = process.argv[2] ?? 'DirPath';
const startPeer = SYSTEMS[system];
if (!startPeer) throw new Error(`expected one of ${Object.keys(SYSTEMS).join(', ')}`);
const programs = (await run('pg_config', '--bindir')).trim();
const site = await Site.create();
const [point] = site.mounts;
const data = join(point, 'postgres');
const sockets = await site.folder('sockets');
let starts = 0;

const command = (program: string, ...args: string[]): string[] => [
  ...AS_POSTGRES,
  `PGHOST=${sockets}`,
  join(programs, program),
  ...args,
];
const postgres = (program: string, ...args: string[]): Promise<string> =>
  run(...command(program, ...args));
const ask = async (query: string): Promise<number> => Number(await postgres('psql', '-Atc', query));
const commits = (): Promise<number> => ask('select count(*) from pgbench_history');
const load = (seconds: number): Promise<string> =>
  postgres('pgbench', '-n', '-c', `${CLIENTS}`, '-T', `${seconds}`);

function startDatabase(): Promise<number> {
  const server = command('postgres', '-D', data, '-k', sockets, '-c', 'listen_addresses=');
  return site.start(`postgres${starts++}`, server, 'ready to accept connections');
}

async function mountDirPath(): Promise<number> {
  const mount = [...dirpathIn(site), 'mount', point, '--allow-other'];
  const pid = await site.start(`mount${starts++}`, mount);
  await until('it is mounted', () => run('mountpoint', '-q', point).then(() => true));
  return pid;
}

async function crashAndRecover(mount: number, database: number): Promise<void> {
  const { members } = JSON.parse(await run(...dirpathIn(site), 'status', '--json')) as {
    members: { role: string; pid: number }[];
  };
  const osd = members.find(({ role }) => role === 'osd');
  ok(osd, 'the cluster has an OSD');
  const before = await commits();
  const loading = load(600).catch((error: { stdout: string }) => error.stdout);
  await until('it is busy', async () => (await commits()) >= before + COMMITS_BEFORE_KILL);
  // So that pages are being written too.
  const checkpoint = postgres('psql', '-c', 'checkpoint').catch(() => {});
  await commits();
  // Without their parent, backends would wait for ever for the locks of one that has died.
  const backends = await readFile(`/proc/${database}/task/${database}/children`, 'utf8');
  for (const pid of [osd.pid, mount, database]) process.kill(pid, 'SIGKILL');
  await run('kill', '-KILL', ...backends.trim().split(' ')).catch(() => {});
  const acknowledged = before + Number(/actually processed: (\d+)/.exec(await loading)?.[1]);
  await checkpoint;

  await run('umount', '-f', '-l', point);
  await mountDirPath();
  await startDatabase();
  const recovered = await commits();
  ok(
    recovered >= acknowledged,
    `${acknowledged} commits were acknowledged, and ${recovered} are left`,
  );
  const totals = await Promise.all(TOTALS.map((total) => ask(`select sum(${total}`)));
  equal(new Set(totals).size, 1, `the balances disagree: ${totals}`);
  await postgres('pg_amcheck', '--install-missing', '--heapallindexed');
  await postgres('pg_ctl', 'stop', '-D', data);
  console.log(`${recovered} commits recovered, of which ${acknowledged} were acknowledged`);
  console.log(await postgres('pg_checksums', '--check', '-D', data));
  await run(...dirpathIn(site), 'wait');
  console.log(await run(...dirpathIn(site), 'fsck'));
}

process.once('SIGTERM', () => void site.remove().finally(() => process.exit(1)));

try {
  await chmod(site.directory, 0o755);
  await chmod(sockets, 0o777);
  await (system === 'DirPath' ? startServers(site) : startPeer(site));
  const mount = system === 'DirPath' ? await mountDirPath() : undefined;
  await run('install', '-d', '-o', 'postgres', '-g', 'postgres', '-m', '700', data);
  await postgres('initdb', '--data-checksums', '-D', data);
  const database = await startDatabase();
  await postgres('pgbench', '-i', '-s', `${SCALE}`);
  console.log(`${system}: ${/^tps = [\d.]+/m.exec(await load(SECONDS))?.[0]}`);
  if (mount) await crashAndRecover(mount, database);
  else await postgres('pg_ctl', 'stop', '-D', data);
} finally {
  await site.remove();
}
