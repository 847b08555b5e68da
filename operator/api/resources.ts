import { z } from 'zod';
import { CONSISTENCY_LEVELS, DEFAULT_CONSISTENCY } from '../../core/cluster/table.ts';
import { MAX_SLOTS, MiB } from '../../core/limits.ts';
import { autoscaleSchema, balancerSchema, capacitySchema, pinsSchema } from './balancing.ts';
import { name, serverFields } from './fields.ts';
import { historyFields } from './history.ts';
import { nodeFields } from './nodes.ts';
import { securitySchema } from './security.ts';
import type { Status } from './status.ts';

export const GROUP = 'storage.dirpath.dev';
export const VERSION = 'v1alpha1';
export const API_VERSION = `${GROUP}/${VERSION}`;

/**
 * On a DirPathCluster: ids of lost members, separated by commas. The operator removes it once it
 * has acted.
 */
export const ACCEPT_LOSS_ANNOTATION = `${GROUP}/accept-loss`;

/** Keeps the largest table within the size limit of a Kubernetes object. */
const MAX_COPIES = 5;
export const MAX_REPLICAS = 256;

export const MIN_COPIES_RULE = 'must not be more than copies';

const slotCount = z.int().min(1).max(MAX_SLOTS).default(1024);

export const clusterSpecSchema = z
  .strictObject({
    copies: z
      .int()
      .min(1)
      .max(MAX_COPIES)
      .default(3)
      .describe('How many copies of everything to keep.'),
    minCopies: z
      .int()
      .min(1)
      .max(MAX_COPIES)
      .optional()
      .describe(
        'A slot with fewer in-sync copies refuses writes. The default is copies - 1, and at least 1.',
      ),
    slots: z
      .strictObject({
        mds: slotCount.describe('Slots of the metadata tier.'),
        osd: slotCount.describe('Slots of the data tier.'),
      })
      .prefault({})
      .meta({
        immutable: 'for other slots, restore a backup into a new cluster',
        description: 'How many slots each tier is cut into. A slot is the unit that moves.',
      }),
    index: z
      .strictObject({
        replicas: z
          .int()
          .min(1)
          .max(16)
          .optional()
          .describe('How many servers. The default is copies; more only stand by.'),
        ...serverFields,
      })
      .prefault({})
      .describe('The servers that hold the directory tree.'),
    consistency: z
      .enum(CONSISTENCY_LEVELS)
      .default(DEFAULT_CONSISTENCY)
      .describe(
        "What clients may cache, and so when they see each other's writes. It can be changed at any time.",
      ),
    balancer: balancerSchema,
    pins: pinsSchema,
    security: securitySchema,
    ...historyFields,
    repairAfterSeconds: z
      .int()
      .min(0)
      .default(300)
      .describe("How long to wait for a member's return before its copies are rebuilt elsewhere."),
    ...nodeFields,
    moveBytesPerSecond: z
      .int()
      .min(1024)
      .default(64 * MiB)
      .describe('The most that one server sends for moves and repairs.'),
    logLevel: z
      .enum(['debug', 'info', 'warn', 'error'])
      .default('info')
      .describe('The log level of the servers.'),
    restartedAt: z
      .string()
      .max(64)
      .optional()
      .describe('Change this text to restart all servers, one at a time.'),
    maxFeatureLevel: z
      .int()
      .min(1)
      .optional()
      .describe(
        'The feature level is not raised above this, so that a downgrade stays possible. It never lowers the level.',
      ),
    image: z
      .string()
      .min(1)
      .max(512)
      .optional()
      .describe("The default is the operator's own image. Kubernetes only."),
    imagePullSecrets: z
      .array(z.strictObject({ name: z.string().min(1).max(253).describe('The name of a Secret.') }))
      .max(16)
      .optional()
      .describe('Credentials for pulling the image. Kubernetes only.'),
    deletionPolicy: z
      .enum(['Retain', 'Delete'])
      .default('Retain')
      .describe(
        'Whether deleting the cluster keeps its volume claims and its key. Kubernetes only.',
      ),
  })
  .refine((spec) => (spec.minCopies ?? 1) <= spec.copies, {
    path: ['minCopies'],
    message: MIN_COPIES_RULE,
  })
  .meta({
    description: 'What the cluster should be.',
    rules: [
      {
        rule: '!has(self.minCopies) || self.minCopies <= self.copies',
        fieldPath: '.minCopies',
        message: MIN_COPIES_RULE,
      },
    ],
  });

export const poolSpecSchema = z
  .strictObject({
    clusterRef: z
      .strictObject({ name: name.describe('The name of a DirPathCluster in the same namespace.') })
      .meta({
        immutable: 'add a pool to the other cluster, and delete this one',
        description: 'The cluster that the pool serves.',
      }),
    replicas: z
      .int()
      .min(0)
      .max(MAX_REPLICAS)
      .describe('How many servers. One is removed only after it has drained.'),
    weight: z
      .int()
      .min(1)
      .max(1000)
      .default(1)
      .describe("Each server's share of slots follows its weight."),
    capacity: capacitySchema,
    ...serverFields,
  })
  .describe('What the pool should be.');

export const mdsPoolSpecSchema = poolSpecSchema
  .extend({ autoscale: autoscaleSchema(MAX_REPLICAS) })
  .describe('What the pool should be.');

export type ClusterSpec = z.infer<typeof clusterSpecSchema>;
export type PoolSpec = z.infer<typeof mdsPoolSpecSchema>;

export interface Resource<Kind, Spec> {
  apiVersion: string;
  kind: Kind;
  metadata: {
    name: string;
    namespace?: string;
    uid: string;
    generation: number;
    annotations?: Record<string, string>;
  };
  spec: Spec;
  status?: Status;
}

export type Cluster = Resource<'DirPathCluster', ClusterSpec>;
export type Pool = Resource<'MdsPool' | 'OsdPool', PoolSpec>;

export const POOL_ROLES = { MdsPool: 'mds', OsdPool: 'osd' } as const;

export function lostMembersOf(cluster: Cluster): string[] {
  return (
    cluster.metadata.annotations?.[ACCEPT_LOSS_ANNOTATION]?.split(/[\s,]+/).filter(Boolean) ?? []
  );
}
