import { z } from 'zod';

const DEFAULT_AFTER_SECONDS = 600;

/**
 * No default is filled in, since a local cluster's stored spec must stay readable for the first
 * release, which refuses fields that it does not know.
 */
export const nodeFields = {
  replaceLostServers: z
    .boolean()
    .optional()
    .describe(
      'Whether a server on a lost node is replaced, and its claim deleted, once its copies have been rebuilt. The default is true. Kubernetes only.',
    ),
  replaceAfterSeconds: z
    .int()
    .min(0)
    .optional()
    .describe(
      `How long its node must have been missing or not ready for that. The default is ${DEFAULT_AFTER_SECONDS}. Kubernetes only.`,
    ),
  waitForFreeNode: z
    .boolean()
    .optional()
    .describe(
      'Whether a server waits rather than put all servers of its tier on one node of several. The default is true. Kubernetes only.',
    ),
};

export function replacementOf({
  replaceLostServers = true,
  replaceAfterSeconds = DEFAULT_AFTER_SECONDS,
}: z.infer<z.ZodObject<typeof nodeFields>>): { enabled: boolean; afterMs: number } {
  return { enabled: replaceLostServers, afterMs: replaceAfterSeconds * 1000 };
}
