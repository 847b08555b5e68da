import { z } from 'zod';

// Marks in `meta` become validation rules in the CRDs; `manifests.ts` applies the same rules
// locally. The value of `immutable` or `growOnly` is the remedy.

export const immutableMessage = (remedy: unknown): string => `is immutable; ${remedy}`;
export const growOnlyMessage = (remedy: unknown): string => `cannot be lowered; ${remedy}`;

export const NAME_PATTERN = '^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$';
export const NAME_RULE =
  'must be at most 40 lower-case letters, digits and inner hyphens, starting with a letter';

/** Short enough that the names of pods, Services and labels derived from it are valid. */
export const name = z.string().max(40, NAME_RULE).regex(new RegExp(NAME_PATTERN), NAME_RULE);

const QUANTITY_PATTERN = '^[0-9]+(\\.[0-9]+)?(m|k|[MGTP]|[KMGTP]i)?$';
const QUANTITY_RULE = 'must be a whole number or a quantity such as 500m or 10Gi';

const quantity = z
  .union(
    [z.int().min(0), z.string().regex(new RegExp(QUANTITY_PATTERN), QUANTITY_RULE)],
    QUANTITY_RULE,
  )
  .meta({ quantity: QUANTITY_PATTERN });

const text = z.string().max(253);

const amounts = z.strictObject({
  cpu: quantity.optional().describe('Processor time, such as 500m.'),
  memory: quantity.optional().describe('Memory, such as 1Gi.'),
});

const toleration = z.strictObject({
  key: text.optional().describe('The key of the taint.'),
  operator: z.enum(['Equal', 'Exists']).optional().describe('Whether the value must match.'),
  value: text.optional().describe('The value of the taint.'),
  effect: z
    .enum(['NoSchedule', 'PreferNoSchedule', 'NoExecute'])
    .optional()
    .describe('The effect of the taint.'),
  tolerationSeconds: z.int().optional().describe('How long a NoExecute taint is tolerated.'),
});

const OTHER_STORAGE =
  'add a pool with such volumes and delete the old one; for the index, restore a backup into a new cluster';

/** What the index and every pool can say about their servers. */
export const serverFields = {
  reserveBytes: z
    .int()
    .min(0)
    .optional()
    .describe('With less than this free, a disk counts as full.'),
  resources: z
    .strictObject({
      requests: amounts.optional().describe('What the scheduler sets aside.'),
      limits: amounts.optional().describe('The most that a server may use.'),
    })
    // A pod that requests nothing is the first to be starved and evicted.
    .prefault({ requests: { cpu: '50m', memory: '320Mi' } })
    .describe(
      'Compute resources of each server. The default requests 50m and 320Mi. Kubernetes only.',
    ),
  storage: z
    .strictObject({
      size: quantity.default('10Gi').meta({
        growOnly: OTHER_STORAGE,
        description:
          'The size that each claim asks for. Raising it expands the claims, if their class allows that. It cannot be lowered.',
      }),
      storageClassName: text.min(1).optional().meta({
        immutable: OTHER_STORAGE,
        description: "Without it, the Kubernetes cluster's default class is used.",
      }),
    })
    .prefault({})
    .describe('The volume of each server. Kubernetes only.'),
  scheduling: z
    .strictObject({
      nodeSelector: z.record(z.string(), text).optional().describe('Labels that a node must have.'),
      tolerations: z
        .array(toleration)
        .max(64)
        .optional()
        .describe('Taints that the pods tolerate.'),
      priorityClassName: text.optional().describe('The priority class of the pods.'),
    })
    .optional()
    .describe('Where the pods may run. Kubernetes only.'),
};

export type ServerSettings = z.infer<z.ZodObject<typeof serverFields>>;
