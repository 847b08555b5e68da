import { createHash } from 'node:crypto';
import type {
  V1Affinity,
  V1LabelSelector,
  V1PodSpec,
  V1TopologySpreadConstraint,
} from '@kubernetes/client-node';
import { joinAddress } from '../../../../core/address.ts';
import type { Role } from '../../../../core/cluster/table.ts';
import { CLUSTER_LABEL, groupName, POOL_LABEL, ROLE_LABEL } from '../../../api/names.ts';
import { GROUP } from '../../../api/resources.ts';
import type { Budget, Group, Pattern, Template } from '../../../plan/observed-state.ts';
import type { ObjectSpec } from '../client/api.ts';
import type { Owner } from '../client/owner.ts';
import { ZONE_LABEL } from './nodes.ts';

export const WIRE_PORT = 7400;
export const HTTP_PORT = 7401;
export const CLAIM_PREFIX = 'data-';
export const REVISION_ANNOTATION = `${GROUP}/revision`;
export const STORAGE_ANNOTATION = `${GROUP}/storage`;
/** On a pod, a digest of the servers that it is kept apart from. */
export const APART_ANNOTATION = `${GROUP}/apart`;
/** On a claim that a spare has used. */
export const SPARE_ANNOTATION = `${GROUP}/spare`;
export const KEY_FILE = 'cluster.key';

const HOST_LABEL = 'kubernetes.io/hostname';
const POD_NAME_LABEL = 'statefulset.kubernetes.io/pod-name';
const USER = 65_532;

/** What a group's pods get besides their template. A change to it restarts nothing. */
export interface Setting {
  apart: string[];
  /** The platform gives each pod its user, and refuses pods that name one. */
  userFromPlatform?: boolean | undefined;
}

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

function selectorOf(owner: Owner, role: Role, servers: string[]): V1LabelSelector {
  const named = { key: POD_NAME_LABEL, operator: 'In', values: servers };
  return {
    matchLabels: tierLabels(owner, role),
    ...(servers.length > 0 && { matchExpressions: [named] }),
  };
}

/**
 * One node may have all of the servers but one. Any tighter bound could keep a pod from the node
 * that its volume is tied to.
 */
function notAllOnOneNode(owner: Owner, role: Role, servers: string[]): V1TopologySpreadConstraint {
  return {
    topologyKey: HOST_LABEL,
    maxSkew: servers.length - 1,
    whenUnsatisfiable: 'DoNotSchedule',
    labelSelector: selectorOf(owner, role, servers),
  };
}

function podSpecOf(owner: Owner, role: Role, template: Template, setting: Setting): V1PodSpec {
  const { apart, userFromPlatform } = setting;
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
      ...(!userFromPlatform && { runAsUser: USER, runAsGroup: USER, fsGroup: USER }),
      // Otherwise every start would walk all the chunk files.
      fsGroupChangePolicy: 'OnRootMismatch',
      seccompProfile: { type: 'RuntimeDefault' },
    },
    affinity: apartFrom(tierLabels(owner, role)),
    ...(apart.length > 0 && { topologySpreadConstraints: [notAllOnOneNode(owner, role, apart)] }),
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
  { template, revision }: Pattern,
  setting: Setting,
): ObjectSpec {
  const matchLabels = { ...tierLabels(owner, group.role), [POOL_LABEL]: group.pool };
  const { size, storageClassName } = template.storage;
  const apart = createHash('sha256').update(setting.apart.join()).digest('hex').slice(0, 16);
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
          annotations: { [REVISION_ANNOTATION]: revision, [APART_ANNOTATION]: apart },
        },
        spec: podSpecOf(owner, group.role, template, setting),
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
      selector: { [POD_NAME_LABEL]: server },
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
 * one go too soon. Only the guarded pods are counted, since one that holds nothing makes up for none.
 */
export function budgetOf(owner: Owner, role: Role, { guarded, mayStop }: Budget): ObjectSpec {
  return {
    metadata: owner.metadata(groupName(owner.name, role), { [ROLE_LABEL]: role }),
    spec: {
      selector: selectorOf(owner, role, guarded),
      minAvailable: Math.max(0, guarded.length - mayStop),
      unhealthyPodEvictionPolicy: 'AlwaysAllow',
    },
  };
}
