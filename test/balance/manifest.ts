import { API_VERSION } from '../../operator/api/resources.ts';

/** A cluster named `b` with these MdsPools, by name, and as many OSDs as it has copies. */
export function manifestOf(
  spec: { copies: number; [field: string]: unknown },
  pools: Record<string, object>,
): string {
  const resource = (kind: string, name: string, fields: object) => {
    return { apiVersion: API_VERSION, kind, metadata: { name }, spec: fields };
  };
  const clusterRef = { name: 'b' };
  return JSON.stringify([
    resource('DirPathCluster', 'b', spec),
    resource('OsdPool', 'b', { clusterRef, replicas: spec.copies }),
    ...Object.entries(pools).map(([name, pool]) =>
      resource('MdsPool', name, { clusterRef, ...pool }),
    ),
  ]);
}
