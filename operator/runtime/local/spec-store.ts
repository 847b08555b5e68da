import { randomUUID } from 'node:crypto';
import { mkdir } from 'node:fs/promises';
import { setTimeout as delay } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { DirPathError, hasCode } from '../../../core/errors.ts';
import { lockDirectory } from '../../../core/system/directory-lock.ts';
import { type Manifest, refuseImmutableChange } from '../../api/manifests.ts';
import {
  ACCEPT_LOSS_ANNOTATION,
  type Cluster,
  clusterSpecSchema,
  GROUP,
  mdsPoolSpecSchema,
  type Pool,
} from '../../api/resources.ts';
import { type Paths, readStored, writeStored } from './files.ts';

const LOCK_ATTEMPTS = 100;
const MAX_LEVEL_ANNOTATION = `${GROUP}/max-feature-level`;

const envelope = {
  apiVersion: z.string(),
  metadata: z.object({
    name: z.string(),
    uid: z.string(),
    generation: z.int(),
    annotations: z
      .object({
        [MAX_LEVEL_ANNOTATION]: z
          .string()
          .regex(/^[1-9]\d*$/)
          .optional(),
      })
      .catchall(z.string())
      .optional(),
  }),
};
const specSchema = z.object({
  cluster: z.object({ ...envelope, kind: z.literal('DirPathCluster'), spec: clusterSpecSchema }),
  pools: z.array(
    z.object({ ...envelope, kind: z.enum(['MdsPool', 'OsdPool']), spec: mdsPoolSpecSchema }),
  ),
});

/** The resources that have been applied to a local cluster. */
export interface Spec {
  cluster: Cluster;
  pools: Pool[];
}

/**
 * The first release refuses a spec with a field that it does not know, and a downgrade to it is
 * what `maxFeatureLevel` is for. So the file has that field as an annotation.
 */
function toStored({ cluster, pools }: Spec): Spec {
  const { maxFeatureLevel, ...spec } = cluster.spec;
  if (maxFeatureLevel === undefined) return { cluster, pools };
  const annotations = {
    ...cluster.metadata.annotations,
    [MAX_LEVEL_ANNOTATION]: String(maxFeatureLevel),
  };
  return { cluster: { ...cluster, metadata: { ...cluster.metadata, annotations }, spec }, pools };
}

function fromStored({ cluster, pools }: Spec): Spec {
  const { [MAX_LEVEL_ANNOTATION]: level, ...annotations } = cluster.metadata.annotations ?? {};
  if (level === undefined) return { cluster, pools };
  const spec = { ...cluster.spec, maxFeatureLevel: Number(level) };
  return { cluster: { ...cluster, metadata: { ...cluster.metadata, annotations }, spec }, pools };
}

export async function readSpec(paths: Paths): Promise<Spec | undefined> {
  const stored = await readStored(paths.manifests, specSchema);
  return stored && fromStored(stored);
}

export async function requireSpec(paths: Paths): Promise<Spec> {
  const spec = await readSpec(paths);
  if (spec) return spec;
  throw new DirPathError(
    'ENOENT',
    `there is no local cluster in ${paths.directory}; start one with \`dirpath up\``,
  );
}

async function lockSpec(paths: Paths): Promise<() => Promise<void>> {
  await mkdir(paths.spec, { recursive: true, mode: 0o700 });
  for (let attempt = 1; ; attempt++) {
    try {
      return await lockDirectory(paths.spec);
    } catch (error) {
      if (!hasCode(error, 'EBUSY') || attempt === LOCK_ATTEMPTS) throw error;
      await delay(Math.random() * 100);
    }
  }
}

export async function updateSpec(
  paths: Paths,
  change: (spec: Spec | undefined) => Spec,
): Promise<Spec> {
  const unlock = await lockSpec(paths);
  try {
    const spec = change(await readSpec(paths));
    await writeStored(paths.manifests, toStored(spec));
    return spec;
  } finally {
    await unlock();
  }
}

function stamp<Stored extends Cluster | Pool>(
  before: Stored | undefined,
  manifest: Manifest,
): Stored {
  if (before) refuseImmutableChange(before, manifest);
  const { apiVersion, kind, spec } = manifest;
  const generation =
    (before?.metadata.generation ?? 0) + (isDeepStrictEqual(before?.spec, spec) ? 0 : 1);
  return {
    apiVersion,
    kind,
    metadata: { name: manifest.metadata.name, uid: randomUUID(), ...before?.metadata, generation },
    spec,
  } as Stored;
}

/** As `kubectl apply` does, it leaves alone the resources that the manifests do not name. */
export function withManifests(before: Spec | undefined, manifests: Manifest[]): Spec {
  let cluster = before?.cluster;
  const refuse = ({ kind, metadata }: Manifest, field: string): DirPathError => {
    const cause = `this directory holds the cluster ${cluster?.metadata.name}; use that name, or another --dir`;
    return new DirPathError('EINVAL', `${kind} ${metadata.name}: ${field}: ${cause}`);
  };
  for (const manifest of manifests.filter(({ kind }) => kind === 'DirPathCluster')) {
    if (cluster && cluster.metadata.name !== manifest.metadata.name)
      throw refuse(manifest, 'metadata.name');
    cluster = stamp(cluster, manifest);
  }
  if (!cluster)
    throw new DirPathError(
      'EINVAL',
      'the pools have no cluster; add a DirPathCluster to the manifest',
    );

  const keyOf = ({ kind, metadata }: Pool | Manifest): string => `${kind} ${metadata.name}`;
  const pools = new Map(before?.pools.map((pool) => [keyOf(pool), pool]));
  for (const manifest of manifests) {
    if (manifest.kind === 'DirPathCluster') continue;
    pools.set(keyOf(manifest), stamp(pools.get(keyOf(manifest)), manifest));
    if (manifest.spec.clusterRef.name !== cluster.metadata.name)
      throw refuse(manifest, 'spec.clusterRef.name');
  }
  return { cluster, pools: [...pools.values()] };
}

export function withLostMembers({ cluster, pools }: Spec, lost: string[]): Spec {
  const annotations = lost.length > 0 ? { [ACCEPT_LOSS_ANNOTATION]: lost.join(',') } : undefined;
  return { cluster: { ...cluster, metadata: { ...cluster.metadata, annotations } }, pools };
}
