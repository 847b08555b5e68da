import { mkdir, readFile, realpath, rm } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { requiredLevelOf, SUPPORTED_LEVEL } from '../../../core/cluster/feature-level.ts';
import { tableSchema } from '../../../core/cluster/table.ts';
import { DirPathError, hasCode, messageOf } from '../../../core/errors.ts';
import { unlessMissing } from '../../../core/system/unless-missing.ts';
import { type Manifest, readManifests } from '../../api/manifests.ts';
import { lostMembersOf } from '../../api/resources.ts';
import { type Paths, pathsOf, readStored } from './files.ts';
import { lastWords, launch } from './launch.ts';
import { isRunning, type ProcessId, terminate } from './processes.ts';
import { findOperator } from './progress.ts';
import { findServers } from './server-process.ts';
import { manifestsFor, type Sizes } from './sizes.ts';
import {
  readSpec,
  requireSpec,
  type Spec,
  updateSpec,
  withLostMembers,
  withManifests,
} from './spec-store.ts';
import { type Waiting, waitUntil } from './waiting.ts';

const LAUNCH_MS = 300_000;

/** Servers are recognised by the path of their data, so it must be spelled one way. */
export async function locate(directory: string): Promise<Paths> {
  return pathsOf((await unlessMissing(realpath(directory))) ?? resolve(directory));
}

/** `-` is standard input. */
async function readManifestFile(file: string): Promise<Manifest[]> {
  if (file === '-')
    return readManifests(Buffer.concat(await process.stdin.toArray()), 'standard input');
  const bytes = await readFile(file).catch((error) => {
    throw new DirPathError(
      'EINVAL',
      `cannot read ${file}: ${hasCode(error, 'ENOENT') ? 'no such file' : messageOf(error)}`,
    );
  });
  return readManifests(bytes, file);
}

/** Stores what `up` was asked for, or leaves the directory as it was. */
export async function prepare(
  directory: string,
  file: string | undefined,
  sizes: Sizes,
): Promise<Paths> {
  const manifests = file === undefined ? undefined : await readManifestFile(file);
  const change = (spec: Spec | undefined): Spec =>
    withManifests(spec, manifests ?? manifestsFor(spec, sizes));
  const found = await locate(directory);
  const operator = await findOperator(found);
  if (operator) {
    const remedy =
      'change it with `dirpath apply` or `dirpath scale`, or stop it with `dirpath down`';
    throw new DirPathError(
      'EBUSY',
      `the cluster in ${found.directory} is already running (pid ${operator.pid}); ${remedy}`,
    );
  }
  change(await readSpec(found));
  await mkdir(found.logs, { recursive: true, mode: 0o700 });
  const paths = await locate(directory);
  await updateSpec(paths, change);
  return paths;
}

/** Resolves once an operator runs in the background. */
export async function detach(paths: Paths, entry: string): Promise<void> {
  const child = await launch(entry, ['--dir', paths.directory, 'up', '--quiet'], paths.operatorLog);
  const deadline = performance.now() + LAUNCH_MS;
  while (child && (await isRunning(child))) {
    if ((await findOperator(paths))?.pid === child.pid) return;
    if (performance.now() >= deadline) {
      await terminate(child);
      throw new DirPathError(
        'ETIMEDOUT',
        `the operator did not start in ${LAUNCH_MS / 1000} s; is the machine overloaded?`,
      );
    }
    await delay(20);
  }
  throw new DirPathError(
    'EIO',
    `the operator did not start: ${await lastWords(paths.operatorLog)}`,
  );
}

/**
 * The operator goes first, or it would fail the servers over and start them again. False if nothing
 * ran.
 */
export async function down(paths: Paths): Promise<boolean> {
  const operator = await findOperator(paths);
  if (operator) await terminate(operator);
  const servers = await findServers(paths);
  await Promise.all(servers.map((server) => terminate(server.process as ProcessId)));
  if (!(await findOperator(paths))) await rm(paths.operator, { force: true });
  return operator !== undefined || servers.length > 0;
}

/**
 * Replaces the operator with one that runs `entry`, which then restarts the servers one at a time.
 * Resolves once that operator runs.
 */
export async function upgrade(
  paths: Paths,
  entry: string,
  { maxFeatureLevel }: Pick<Sizes, 'maxFeatureLevel'>,
): Promise<void> {
  await requireSpec(paths);
  const level = requiredLevelOf(await readStored(join(paths.tables, 'index.json'), tableSchema));
  if (level > SUPPORTED_LEVEL) {
    throw new DirPathError(
      'ENOTSUP',
      `the cluster has feature level ${level}, and this release supports up to ${SUPPORTED_LEVEL}; run a newer release`,
    );
  }
  await scale(paths, { maxFeatureLevel });
  const operator = await findOperator(paths);
  // On SIGTERM it would stop the servers too. An operator may be killed at any point.
  if (operator) await terminate(operator, ['SIGKILL']);
  for (const server of await findServers(paths)) await server.markOutdated();
  await detach(paths, entry);
}

export async function apply(paths: Paths, file: string): Promise<Manifest[]> {
  const manifests = await readManifestFile(file);
  await requireSpec(paths);
  await updateSpec(paths, (spec) => withManifests(spec, manifests));
  return manifests;
}

export async function scale(paths: Paths, sizes: Sizes): Promise<void> {
  await requireSpec(paths);
  await updateSpec(paths, (spec) => withManifests(spec, manifestsFor(spec, sizes)));
}

/** `members` are ids or server names. Resolves once the operator has carried the order out. */
export async function acceptLoss(paths: Paths, members: string[], waiting: Waiting): Promise<void> {
  const { awaited } = await waitUntil(paths, waiting, () => true);
  const lost = members.map((wanted) => {
    const [member, another] = awaited.filter(({ id, name }) => id === wanted || name === wanted);
    if (member && !another) return member.id;
    const choices = awaited.map(({ id, name }) => `${id} (${name})`).join(', ');
    throw new DirPathError(
      'EINVAL',
      choices
        ? `name a member that slots wait for: ${choices}`
        : `no slot waits for ${wanted}; nothing is lost`,
    );
  });
  const edit = (change: (ids: string[]) => string[]): Promise<Spec> =>
    updateSpec(paths, (spec) =>
      withLostMembers(spec as Spec, change(lostMembersOf((spec as Spec).cluster))),
    );
  await edit((ids) => [...ids, ...lost]);
  try {
    await waitUntil(
      paths,
      waiting,
      async () =>
        !lostMembersOf((await requireSpec(paths)).cluster).some((id) => lost.includes(id)),
    );
  } catch (error) {
    // A command that failed must not take effect later.
    await edit((ids) => ids.filter((id) => !lost.includes(id)));
    throw error;
  }
}
