import { stringify } from 'yaml';
import { MiB } from '../core/limits.ts';
import { API_VERSION } from '../operator/api/resources.ts';
import { BYTES_PER_ENTRY } from '../operator/plan/placement/capacity.ts';

const MIN_VOLUME_GIB = 10;
/** Room for the tree to double. */
const GROWTH = 2;

export interface Shape {
  name: string;
  servers: number;
  copies: number;
  slots: number;
  /** On the fullest server, over all its copies. */
  entries: number;
}

/** The resources of a new cluster. */
export function manifestOf({ name, servers, copies, slots, entries }: Shape): string {
  const gibibytes = Math.max(
    MIN_VOLUME_GIB,
    Math.ceil((entries * BYTES_PER_ENTRY * GROWTH) / (1024 * MiB)),
  );
  const resource = (comment: string, kind: string, spec: object): string =>
    `# ${comment}\n${stringify({ apiVersion: API_VERSION, kind, metadata: { name }, spec })}`;
  return [
    resource('A new cluster, sized by a simulation of `dirpath plan`.', 'DirPathCluster', {
      copies,
      slots: { mds: slots },
    }),
    resource(
      'The first 16 KiB of a file may be stored here too. Add that to the size, which cannot change.',
      'MdsPool',
      {
        clusterRef: { name },
        replicas: servers,
        storage: { size: `${gibibytes}Gi` },
      },
    ),
    resource(
      'The plan does not size the object servers. Set their number and storage for your data.',
      'OsdPool',
      {
        clusterRef: { name },
        replicas: copies,
      },
    ),
  ].join('---\n');
}
