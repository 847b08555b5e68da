import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { z } from 'zod';
import { DirPathError } from '../../../core/errors.ts';
import { writeFileDurably } from '../../../core/system/durable-file.ts';
import { unlessMissing } from '../../../core/system/unless-missing.ts';

const FORMAT = 1;

/** Where a local cluster keeps what. */
export function pathsOf(directory: string) {
  return {
    directory,
    /** A folder of its own, since editing it takes a lock that is not the operator's. */
    spec: join(directory, 'spec'),
    manifests: join(directory, 'spec', 'manifests.json'),
    key: join(directory, 'cluster.key'),
    /** A folder for each Secret that the spec names. */
    secrets: join(directory, 'secrets'),
    connection: join(directory, 'connection.json'),
    operator: join(directory, 'operator.json'),
    tables: join(directory, 'tables'),
    servers: join(directory, 'servers'),
    processes: join(directory, 'processes'),
    logs: join(directory, 'logs'),
    operatorLog: join(directory, 'logs', 'operator.log'),
  };
}

export type Paths = ReturnType<typeof pathsOf>;

/** Nothing if the file is missing. */
export async function readStored<T>(path: string, schema: z.ZodType<T>): Promise<T | undefined> {
  const text = await unlessMissing(readFile(path, 'utf8'));
  if (text === undefined) return undefined;
  let value: { format?: unknown };
  try {
    value = { ...JSON.parse(text) };
  } catch {
    throw new DirPathError('EINVAL', `${path} is not JSON; restore or remove it`);
  }
  if (value.format !== FORMAT) {
    const formats = `format ${value.format}, and this release reads ${FORMAT}`;
    throw new DirPathError('EINVAL', `${path} has ${formats}; run the release that wrote it`);
  }
  const parsed = schema.safeParse(value);
  if (parsed.success) return parsed.data;
  const [issue] = parsed.error.issues;
  throw new DirPathError(
    'EINVAL',
    `${path} is damaged (${issue?.path.join('.')}: ${issue?.message}); restore or remove it`,
  );
}

export function writeStored(path: string, value: object): Promise<void> {
  return writeFileDurably(path, `${JSON.stringify({ format: FORMAT, ...value })}\n`);
}
