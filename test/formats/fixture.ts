import { execFile } from 'node:child_process';
import { mkdtemp, readdir, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import type { Role } from '../../core/cluster/table.ts';
import type { Manifest } from './manifest.ts';

export interface StoredServer {
  name: string;
  role: Role;
  /** Its data directory. */
  directory: string;
}

/** An unpacked copy of what a release wrote. docs/formats.md says how it is made. */
export interface Fixture {
  /** Holds all the rest, and `keys/NAME.json`. The caller removes it. */
  root: string;
  /** The state directory of a local cluster. */
  cluster: string;
  servers: StoredServer[];
  /** The output of `dirpath backup`. */
  archive: string;
  manifest: Manifest;
}

export const packedFixture = (commit: string): string =>
  join(import.meta.dirname, `${commit}.tar.gz`);

/** Unpacks into `root`, or else into a new temporary directory. */
export async function unpackFixture(commit: string, root?: string): Promise<Fixture> {
  root ??= await mkdtemp(join(tmpdir(), 'dirpath-test-'));
  await promisify(execFile)('tar', ['-xzf', packedFixture(commit), '--no-same-owner', '-C', root]);
  const cluster = join(root, 'cluster');
  const servers = await serversIn(cluster);
  await forgetPorts(servers);
  return {
    root,
    cluster,
    servers,
    archive: join(root, 'archive.dpa'),
    manifest: JSON.parse(await readFile(join(root, 'manifest.json'), 'utf8')),
  };
}

export async function serversIn(cluster: string): Promise<StoredServer[]> {
  const servers: StoredServer[] = [];
  for (const name of (await readdir(join(cluster, 'servers'))).sort()) {
    const directory = join(cluster, 'servers', name);
    const { role } = JSON.parse(await readFile(join(directory, 'member.json'), 'utf8'));
    servers.push({ name, role, directory });
  }
  return servers;
}

/**
 * Servers would take their recorded ports again, and two copies of the fixture that ran at once
 * would then find each other. The recorded pids can stay: the operator believes a pid only if that
 * process has the recorded start time, or runs on this very directory.
 */
export async function forgetPorts(servers: StoredServer[]): Promise<void> {
  for (const { directory } of servers) await rm(join(directory, 'endpoint.json'));
}
