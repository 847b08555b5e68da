import type { V1Affinity, V1PodSpec } from '@kubernetes/client-node';
import { joinAddress } from '../../../../core/address.ts';
import type { Role } from '../../../../core/cluster/table.ts';
import { CLUSTER_LABEL, groupName, POOL_LABEL, ROLE_LABEL } from '../../../api/names.ts';
import { GROUP } from '../../../api/resources.ts';
import type { Group, Template } from '../../../plan/observed-state.ts';
import type { ObjectSpec } from '../client/api.ts';
import type { Owner } from '../client/owner.ts';

export const WIRE_PORT = 7400;
export const HTTP_PORT = 7401;
export const CLAIM_PREFIX = 'data-';
export const REVISION_ANNOTATION = `${GROUP}/revision`;
export const STORAGE_ANNOTATION = `${GROUP}/storage`;
export const KEY_FILE = 'cluster.key';
export const ZONE_LABEL = 'topology.kubernetes.io/zone';

const HOST_LABEL = 'kubernetes.io/hostname';
const USER = 65_532;

export function keySecretName(owner: Pick<Owner, 'name'>): string {
  return `${owner.name}-key`;
}

function tierLabels(owner: Owner, role: Role): Record<string, string> {
  return { [CLUSTER_LABEL]: owner.name, [ROLE_LABEL]: role };
}

/**
 * Spread constraints cannot say this: the scheduler leaves out of them every node that lacks any
 * one of their keys, and many clusters have no zone labels. Each of these terms counts on its own.
 * A shared node weighs most, so that a node without a zone does not collect the servers that the
 * zones repel.
 */
function apartFrom(matchLabels: Record<string, string>): V1Affinity {
  const weights = { [HOST_LABEL]: 100, [ZONE_LABEL]: 40 };
  const terms = Object.entries(weights).map(([topologyKey, weight]) => ({
    weight,
    podAffinityTerm: { topologyKey, labelSelector: { matchLabels } },
  }));
  return { podAntiAffinity: { preferredDuringSchedulingIgnoredDuringExecution: terms } };
}

function podSpecOf(owner: Owner, role: Role, template: Template): V1PodSpec {
  const { image, imagePullSecrets, logLevel, reserveBytes, resources, scheduling } = template;
  const everywhere = process.env.KUBERNETES_SERVICE_HOST?.includes(':') ? '::' : '0.0.0.0';
  const args = [
    role,
    '--data',
    '/data/server',
    '--key-file',
    `/key/${KEY_FILE}`,
    '--log-level',
    logLevel,
  ];
  args.push(
    '--listen',
    joinAddress(everywhere, WIRE_PORT),
    '--http',
    joinAddress(everywhere, HTTP_PORT),
  );
  if (reserveBytes !== undefined) args.push('--reserve-bytes', String(reserveBytes));
  return {
    ...scheduling,
    imagePullSecrets,
    automountServiceAccountToken: false,
    enableServiceLinks: false,
    securityContext: {
      runAsNonRoot: true,
      runAsUser: USER,
      runAsGroup: USER,
      fsGroup: USER,
      // Otherwise every start would walk all the chunk files.
      fsGroupChangePolicy: 'OnRootMismatch',
      seccompProfile: { type: 'RuntimeDefault' },
    },
    affinity: apartFrom(tierLabels(owner, role)),
    containers: [
      {
        name: role,
        image,
        args,
        resources: resources as V1PodSpec['resources'],
        ports: [
          { name: 'wire', containerPort: WIRE_PORT },
          { name: 'http', containerPort: HTTP_PORT },
        ],
        // Failover does not wait for probes, so liveness can afford to be patient.
        livenessProbe: {
          httpGet: { path: '/healthz', port: 'http' },
          periodSeconds: 10,
          timeoutSeconds: 5,
          failureThreshold: 12,
        },
        readinessProbe: {
          httpGet: { path: '/readyz', port: 'http' },
          periodSeconds: 2,
          timeoutSeconds: 5,
        },
        terminationMessagePolicy: 'FallbackToLogsOnError',
        securityContext: {
          allowPrivilegeEscalation: false,
          readOnlyRootFilesystem: true,
          capabilities: { drop: ['ALL'] },
        },
        volumeMounts: [
          { name: 'data', mountPath: '/data' },
          { name: 'key', mountPath: '/key', readOnly: true },
        ],
      },
    ],
    volumes: [{ name: 'key', secret: { secretName: keySecretName(owner), defaultMode: 0o440 } }],
  };
}

export function statefulSetOf(
  owner: Owner,
  group: Group,
  { template, revision }: NonNullable<Group['pattern']>,
): ObjectSpec {
  const matchLabels = { ...tierLabels(owner, group.role), [POOL_LABEL]: group.pool };
  const { size, storageClassName } = template.storage;
  return {
    metadata: {
      ...owner.metadata(group.name, matchLabels),
      annotations: { [STORAGE_ANNOTATION]: JSON.stringify(template.storage) },
    },
    spec: {
      replicas: group.replicas,
      serviceName: group.name,
      selector: { matchLabels },
      podManagementPolicy: 'Parallel',
      // The operator restarts pods itself, since only it knows when every slot has its copies.
      updateStrategy: { type: 'OnDelete' },
      template: {
        metadata: {
          labels: { ...owner.labels, ...matchLabels },
          annotations: { [REVISION_ANNOTATION]: revision },
        },
        spec: podSpecOf(owner, group.role, template),
      },
      volumeClaimTemplates: [
        {
          metadata: { name: 'data' },
          spec: {
            accessModes: ['ReadWriteOnce'],
            storageClassName,
            resources: { requests: { storage: size } },
          },
        },
      ],
    },
  };
}

/**
 * Gives one server an address that outlasts its pod, so that a restart needs no new table, and so
 * no operator.
 */
export function serviceOf(owner: Owner, group: Group, server: string): ObjectSpec {
  return {
    metadata: owner.metadata(server, { [ROLE_LABEL]: group.role, [POOL_LABEL]: group.pool }),
    spec: {
      selector: { 'statefulset.kubernetes.io/pod-name': server },
      // A stopping server must stay reachable while it hands its slots over.
      publishNotReadyAddresses: true,
      ports: [
        { name: 'wire', port: WIRE_PORT },
        { name: 'http', port: HTTP_PORT },
      ],
    },
  };
}

/**
 * A restarted pod is ready before its copies have caught up, so readiness alone would let the next
 * one go too soon.
 */
export function budgetOf(owner: Owner, role: Role, allowed: boolean): ObjectSpec {
  return {
    metadata: owner.metadata(groupName(owner.name, role), { [ROLE_LABEL]: role }),
    spec: {
      selector: { matchLabels: tierLabels(owner, role) },
      maxUnavailable: allowed ? 1 : 0,
      unhealthyPodEvictionPolicy: 'AlwaysAllow',
    },
  };
}
