import { randomUUID } from 'node:crypto';
import { copyFile, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { run, type Site, until } from './site.ts';

// Each keeps two copies of file data, has its defaults otherwise, and is reached over loopback.

/** The built command, which is what users run. */
export const DIRPATH = [
  process.execPath,
  fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url)),
];

const settings = (values: Record<string, string | number>): string =>
  Object.entries(values)
    .map(([name, value]) => `${name} = ${value}\n`)
    .join('');

export const dirpathIn = ({ directory }: Site): string[] => [
  ...DIRPATH,
  '--dir',
  join(directory, 'cluster'),
];

export async function startServers(site: Site, ...flags: string[]): Promise<void> {
  const command = dirpathIn(site);
  site.cleanUps.push(() => run(...command, 'down'));
  await run(...command, 'up', '--detach', ...flags);
  await run(...command, 'wait');
  const { members } = JSON.parse(await run(...command, 'status', '--json')) as {
    members: { pid: number }[];
  };
  const operator = JSON.parse(
    await readFile(join(site.directory, 'cluster', 'operator.json'), 'utf8'),
  );
  site.servers.push(operator.pid, ...members.map(({ pid }) => pid));
}

export async function startDirPath(site: Site): Promise<void> {
  await startServers(site);
  await site.mount((point) => [...dirpathIn(site), 'mount', point]);
}

/** Its servers refuse a loopback address, so they get a network namespace with another. */
async function startMooseFs(site: Site): Promise<void> {
  const namespace = `dirpath-compare-${process.pid}`;
  const address = '192.0.2.1';
  await run('ip', 'netns', 'add', namespace);
  site.cleanUps.push(() => run('ip', 'netns', 'delete', namespace));
  await run('ip', '-n', namespace, 'address', 'add', `${address}/32`, 'dev', 'lo');
  await run('ip', '-n', namespace, 'link', 'set', 'lo', 'up');
  const inside = ['nsenter', `--net=/run/netns/${namespace}`];
  const serve = async (
    name: string,
    program: string,
    values: Record<string, string | number>,
    ready: string,
  ) => {
    const file = join(site.directory, `${name}.cfg`);
    await writeFile(
      file,
      settings({
        WORKING_USER: 'root',
        WORKING_GROUP: 'root',
        DATA_PATH: await site.folder(name),
        ...values,
      }),
    );
    site.servers.push(await site.start(name, [...inside, program, '-f', '-c', file], ready));
  };
  const exports = join(site.directory, 'exports');
  const master = await site.folder('master');
  await writeFile(exports, '* / rw,alldirs,maproot=0\n');
  await copyFile('/var/lib/mfs/metadata.mfs.empty', join(master, 'metadata.mfs'));
  await serve('master', 'mfsmaster', { EXPORTS_FILENAME: exports }, 'initialized properly');
  for (const port of [9422, 9423]) {
    const disks = join(site.directory, `disks${port}`);
    await writeFile(disks, `${await site.folder(`disk${port}`)}\n`);
    const values = { HDD_CONF_FILENAME: disks, MASTER_HOST: address, CSSERV_LISTEN_PORT: port };
    await serve(`chunks${port}`, 'mfschunkserver', values, 'connected to Master');
  }
  await site.mount((point) => [...inside, 'mfsmount', '-f', '-H', address, point]);
}

async function startCephFs(site: Site): Promise<void> {
  const fsid = randomUUID();
  const monitor = 'v2:127.0.0.1:3300';
  const file = join(site.directory, 'ceph.conf');
  const data = (daemon: string): string => join(site.directory, daemon);
  const global = {
    fsid,
    mon_host: monitor,
    ...Object.fromEntries(
      ['cluster', 'service', 'client'].map((part) => [`auth_${part}_required`, 'none']),
    ),
    ...Object.fromEntries(
      ['mon', 'mgr', 'mds', 'osd'].map((kind) => [`${kind}_data`, data('$name')]),
    ),
    run_dir: site.directory,
    log_file: data('$name.out'),
    mon_cluster_log_file: data('cluster.out'),
    osd_pool_default_size: 2,
    osd_pool_default_pg_autoscale_mode: 'off',
    osd_crush_chooseleaf_type: 0,
    bluestore_block_size: 10 * 2 ** 30,
  };
  const loopback = settings({ public_addr: '127.0.0.1', cluster_addr: '127.0.0.1' });
  await writeFile(
    file,
    `[global]\n${settings(global)}${['mon', 'mgr', 'mds', 'osd'].map((kind) => `[${kind}]\n${loopback}`).join('')}`,
  );
  const ceph = (...args: string[]): Promise<string> => run('ceph', '-c', file, ...args);
  const serve = async (kind: string, id: string, ...formatting: string[]): Promise<void> => {
    const command = [`ceph-${kind}`, '-c', file, '-i', id];
    await site.folder(`${kind}.${id}`);
    if (formatting.length > 0) await run(...command, '--mkfs', ...formatting);
    site.servers.push(await site.start(`${kind}.${id}`, [...command, '-f']));
  };
  await run(
    'monmaptool',
    '--create',
    '--fsid',
    fsid,
    '--addv',
    'a',
    `[${monitor}]`,
    data('monmap'),
  );
  await serve('mon', 'a', '--monmap', data('monmap'));
  await serve('mgr', 'a');
  for (const uuid of [randomUUID(), randomUUID()])
    await serve('osd', (await ceph('osd', 'new', uuid)).trim(), '--osd-uuid', uuid);
  for (const pool of ['metadata', 'data']) await ceph('osd', 'pool', 'create', pool, '16');
  await ceph('fs', 'new', 'bench', 'metadata', 'data');
  await serve('mds', 'a');
  await until('the MDS is active', async () => (await ceph('mds', 'stat')).includes('up:active'));
  await until('the pools are clean', async () =>
    /^(\d+) pgs: \1 active\+clean/.test(await ceph('pg', 'stat')),
  );
  await site.mount((point) => ['ceph-fuse', '-c', file, '-f', point]);
}

export const SYSTEMS: Record<string, (site: Site) => Promise<void>> = {
  DirPath: startDirPath,
  CephFS: startCephFs,
  MooseFS: startMooseFs,
};
