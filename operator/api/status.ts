import { z } from 'zod';

export const CONDITIONS = {
  Ready:
    'Spec and state agree: every wanted server runs, every slot has its copies, and nothing is moving.',
  Available: 'Every slot has a live primary and at least minCopies copies.',
  Redundant: 'Every slot has all its copies, and none is damaged.',
  DomainsSeparate: 'No two copies of a slot share a zone, or a node where there is only one zone.',
  SpaceAvailable: 'No disk is full.',
  StorageCurrent: 'Every volume has the size that its spec asks for.',
  KeysCurrent: 'Servers accept no key or certificate that has been replaced.',
  PinsHeld: 'Every pin names a directory and a pool, and that pool leads the slots of the pin.',
  LevelCurrent: 'The cluster has the highest feature level that the operator supports.',
} as const;

export type ConditionType = keyof typeof CONDITIONS;

const conditionSchema = z.object({
  type: z.string().describe('What the condition is about.'),
  status: z.enum(['True', 'False', 'Unknown']).describe('Whether it holds.'),
  reason: z.string().describe('The cause, in one word.'),
  message: z.string().describe('The cause and the remedy.'),
  observedGeneration: z.int().describe('The generation of the spec that it was judged against.'),
  lastTransitionTime: z.string().describe('When `status` last changed.'),
});

export const statusSchema = z.object({
  observedGeneration: z.int().describe('The generation of the spec that this status describes.'),
  replicas: z.int().describe('How many servers exist, draining ones and spares included.'),
  readyReplicas: z.int().describe('How many of them answer the operator.'),
  selector: z.string().describe('The label selector of their pods.'),
  keys: z
    .string()
    .optional()
    .describe('A fingerprint of the cluster key and certificates in use. Clusters only.'),
  featureLevel: z
    .int()
    .optional()
    .describe('The feature level. A release that lacks it cannot run the servers. Clusters only.'),
  conditions: z
    .array(conditionSchema)
    .describe('A pool has only Ready, which covers its whole tier.'),
});

export type Condition = z.infer<typeof conditionSchema>;
export type Status = z.infer<typeof statusSchema>;
