import { readFileSync } from 'node:fs';
import { readManifests } from '../../operator/api/manifests.ts';
import type { World } from '../../operator/plan/observed-state.ts';
import { withManifests } from '../../operator/runtime/local/spec-store.ts';
import { ModelTier } from './model-tier.ts';

/** The small example, which asks for two copies, three MDS and two OSDs. */
export function smallWorld(rest: Partial<World> = {}, spec: object = {}): World {
  const manifests = readManifests(
    readFileSync(new URL('../../crds/examples/small.yaml', import.meta.url)),
    'small',
  );
  Object.assign(manifests[0].spec, spec);
  return {
    ...withManifests(undefined, manifests),
    groups: [],
    instances: new Map(),
    endpoints: new Map(),
    volumes: [],
    deletedVolumes: [],
    spareVolumes: [],
    lost: new Map(),
    ...rest,
  };
}

export function demoTier(members: number, spec: object = {}): ModelTier {
  return new ModelTier(
    { slots: 16, ...spec },
    Array.from({ length: members }, (_, at) => ({ name: `demo-mds-${at}`, pool: 'demo' })),
  );
}
