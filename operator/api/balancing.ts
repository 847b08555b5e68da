import { z } from 'zod';
import { MAX_PATH_BYTES, MiB } from '../../core/limits.ts';
import { name } from './fields.ts';

const MAX_PINS = 32;
const PIN_RULE = 'must be an absolute path below the root, such as /teams/search';

const count = (least: number, fallback: number) => z.int().min(least).default(fallback);
const between = (least: number, most: number, fallback: number) =>
  z.int().min(least).max(most).default(fallback);

export const balancerSchema = z
  .strictObject({
    mode: z
      .enum(['Active', 'Recommend', 'Paused'])
      .default('Active')
      .describe('Whether it acts, only records in Events what it would do, or does neither.'),
    tolerancePercent: between(1, 1000, 20).describe(
      'An MDS is overloaded this far above its share of the load.',
    ),
    minRequestsPerSecond: count(1, 500).describe(
      'An MDS with less load than this is not overloaded. A quarter of it counts while its requests queue.',
    ),
    queueDelayMs: count(1, 500).describe(
      'An MDS whose requests wait longer than this is swamped, and is relieved sooner.',
    ),
    sustainSeconds: between(1, 60, 10).describe(
      'How long an overload must last before slots are moved.',
    ),
    cooldownSeconds: count(0, 300).describe(
      'How long a slot that was moved, or a directory that was split, stays so.',
    ),
    movesPerRound: between(1, 128, 128).describe(
      'The most slots that one round moves or hands over.',
    ),
    bytesPerRound: count(1, 1024 * MiB).describe(
      'The most that one round copies, unless a single slot is larger.',
    ),
    fullPercent: between(10, 100, 85).describe(
      'A member that holds more of its capacity than this sheds slots.',
    ),
    readers: z
      .strictObject({
        max: between(0, 64, 8).describe('The most readers of one directory. 0 turns readers off.'),
        readsPerSecond: count(1, 500).describe(
          'A directory that is read less than this gets no readers.',
        ),
        writeBudget: count(0, 200).describe(
          'The most recalls per second that all readers may cost together.',
        ),
        stalenessMs: between(0, 1000, 0).describe(
          'How far behind a reader may be. With 0 it misses no write.',
        ),
      })
      .prefault({})
      .describe('Extra servers for directories that are read a lot.'),
    shards: z
      .strictObject({
        maxEntries: count(4, 8192).describe(
          'A larger shard is split. Neighbours merge below a quarter of this.',
        ),
        writesPerSecond: count(1, 500).describe(
          'A directory that is written less than this is split only by size.',
        ),
      })
      .prefault({})
      .describe('When a directory is spread over several servers.'),
  })
  .prefault({})
  .describe('How load and stored data are evened out.');

export const pinsSchema = z
  .array(
    z.strictObject({
      path: z
        .string()
        .max(MAX_PATH_BYTES)
        .regex(/^(\/[^/]+)+\/?$/, PIN_RULE)
        .describe('The top of the subtree.'),
      pool: name.describe('The name of an MdsPool of this cluster.'),
    }),
  )
  .max(MAX_PINS)
  .optional()
  .describe('Subtrees that one pool serves. The nearest pin above a directory decides.');

export const capacitySchema = z
  .strictObject({
    entries: z
      .int()
      .min(1)
      .optional()
      .describe('Directory entries or chunks. The default is no limit.'),
    bytes: z
      .int()
      .min(1)
      .optional()
      .describe('The default is the size of the volume, less its reserve.'),
  })
  .optional()
  .describe(
    'How much each server should hold at most, over all its copies. It steers moves, and refuses no write.',
  );

export const autoscaleSchema = (maxReplicas: number) =>
  z
    .strictObject({
      maxReplicas: z
        .int()
        .min(1)
        .max(maxReplicas)
        .describe('The pool grows to this. `replicas` is its minimum.'),
      requestsPerSecond: z.int().min(1).describe('The load that one server should carry at most.'),
      upAfterSeconds: count(0, 30).describe('How long the load must call for more servers.'),
      downAfterSeconds: count(0, 300).describe('How long the load must allow for fewer.'),
    })
    .optional()
    .describe(
      'Lets the pool grow above `replicas` with its load. `replicas` is never written. MdsPool only.',
    );

export type BalancerSpec = z.infer<typeof balancerSchema>;
export type PinSpec = NonNullable<z.infer<typeof pinsSchema>>[number];
export type Capacity = z.infer<typeof capacitySchema>;
export type AutoscaleSpec = NonNullable<z.infer<ReturnType<typeof autoscaleSchema>>>;
