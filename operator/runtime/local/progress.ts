import { z } from 'zod';
import { DirPathError } from '../../../core/errors.ts';
import type { Condition } from '../../api/status.ts';
import { type Paths, pathsOf, readStored } from './files.ts';
import { isRunning } from './processes.ts';

const ANSWER_MS = 5000;
const MAX_ANSWER_MS = 60_000;

const recordSchema = z.object({
  pid: z.int().min(1),
  started: z.string(),
  httpAddress: z.string(),
  token: z.string(),
});

/** The content of `operator.json`. */
export type OperatorRecord = z.infer<typeof recordSchema>;

/** What the local operator finds when it is asked to look. */
export interface Progress {
  pid: number;
  conditions: Condition[];
  /** Files can be read and written. */
  serving: boolean;
  /** It does not serve, and nothing is starting or moving that could change that. */
  stuck: boolean;
  /** The members that slots without a good copy wait for. */
  awaited: { id: string; name: string }[];
}

/** The operator that runs in the directory, suspended or not. */
export async function findOperator(paths: Paths): Promise<OperatorRecord | undefined> {
  const record = await readStored(paths.operator, recordSchema);
  return record && (await isRunning(record)) ? record : undefined;
}

/** Nothing if it does not answer. The answer rests only on what it has seen since it was asked. */
export async function askOperator(
  { pid, httpAddress, token }: OperatorRecord,
  patienceMs = 0,
): Promise<Progress | undefined> {
  try {
    const response = await fetch(`http://${httpAddress}/progress`, {
      headers: { authorization: `Bearer ${token}` },
      signal: AbortSignal.timeout(
        Math.ceil(Math.min(MAX_ANSWER_MS, Math.max(ANSWER_MS, patienceMs))),
      ),
    });
    const progress = (await response.json()) as Progress;
    return progress.pid === pid ? progress : undefined;
  } catch {
    return undefined;
  }
}

/** The conditions of the local cluster in `directory`, or nothing if no operator answers there. */
export async function localConditions(directory: string): Promise<Condition[] | undefined> {
  const operator = await findOperator(pathsOf(directory));
  return operator && (await askOperator(operator))?.conditions;
}

/**
 * The link to the status page. The token is in the fragment, which a browser sends to no server.
 */
export async function localPageLink(directory: string): Promise<string> {
  const operator = await findOperator(pathsOf(directory));
  if (!operator)
    throw new DirPathError(
      'ENOENT',
      `no operator runs in ${directory}; start it with \`dirpath up\``,
    );
  return `http://${operator.httpAddress}/#token=${operator.token}`;
}
