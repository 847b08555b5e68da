import { z } from 'zod';
import type { Table } from '../../core/cluster/table.ts';
import {
  DEFAULT_KEPT_CHECKPOINTS,
  MAX_KEPT_CHECKPOINTS,
} from '../../core/protocol/history-operations.ts';

const YEAR_SECONDS = 366 * 86_400;
const seconds = z.int().min(0).max(YEAR_SECONDS).default(0);

export const historyFields = {
  history: z
    .strictObject({
      windowSeconds: seconds.describe('How far back `--at` reaches. With 0, no history is kept.'),
    })
    .prefault({})
    .describe('Reading the file system as it was at an earlier time.'),
  checkpoints: z
    .strictObject({
      intervalSeconds: seconds.describe(
        'The time from one checkpoint to the next. With 0, they are taken on demand only.',
      ),
      keep: z
        .int()
        .min(1)
        .max(MAX_KEPT_CHECKPOINTS)
        .default(DEFAULT_KEPT_CHECKPOINTS)
        .describe('How many are kept, with the chunks that they refer to.'),
    })
    .prefault({})
    .describe('Images of the index and the metadata, stored on the OSDs.'),
};

type HistorySettings = z.infer<z.ZodObject<typeof historyFields>>;

export function retentionOf({ history, checkpoints }: HistorySettings): Table['retention'] {
  const { intervalSeconds, keep } = checkpoints;
  if (history.windowSeconds === 0 && intervalSeconds === 0 && keep === DEFAULT_KEPT_CHECKPOINTS)
    return undefined;
  return {
    windowMs: history.windowSeconds * 1000,
    checkpointIntervalMs: intervalSeconds * 1000,
    keptCheckpoints: keep,
  };
}
