import { isDeepStrictEqual } from 'node:util';
import { parseAllDocuments } from 'yaml';
import { z } from 'zod';
import { DirPathError, messageOf } from '../../core/errors.ts';
import { bytesOf } from '../../core/quantity.ts';
import { decodeText } from '../../core/text.ts';
import { growOnlyMessage, immutableMessage, name } from './fields.ts';
import { API_VERSION, clusterSpecSchema, mdsPoolSpecSchema, poolSpecSchema } from './resources.ts';

const labels = z.record(z.string(), z.string()).optional();
const setByKubernetes = z.unknown().optional();

const envelope = {
  apiVersion: z.literal(API_VERSION, `must be ${API_VERSION}`),
  metadata: z.strictObject({
    name,
    namespace: z.string().optional(),
    labels,
    annotations: labels,
    // So that the output of `kubectl get -o yaml` can be applied.
    uid: setByKubernetes,
    generation: setByKubernetes,
    resourceVersion: setByKubernetes,
    creationTimestamp: setByKubernetes,
    managedFields: setByKubernetes,
  }),
  status: setByKubernetes,
};

const manifestSchema = z.discriminatedUnion(
  'kind',
  [
    z.strictObject({
      ...envelope,
      kind: z.literal('DirPathCluster'),
      spec: clusterSpecSchema.prefault({}),
    }),
    z.strictObject({ ...envelope, kind: z.literal('MdsPool'), spec: mdsPoolSpecSchema }),
    z.strictObject({ ...envelope, kind: z.literal('OsdPool'), spec: poolSpecSchema }),
  ],
  'must be DirPathCluster, MdsPool or OsdPool',
);

export type Manifest = z.infer<typeof manifestSchema>;

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Kubernetes treats a field with no value as absent. */
function withoutNulls(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withoutNulls);
  if (!isObject(value)) return value;
  return Object.fromEntries(
    Object.entries(value).flatMap(([key, inner]) =>
      inner === null ? [] : [[key, withoutNulls(inner)]],
    ),
  );
}

function describeIssue(issue: z.core.$ZodIssue): string {
  const field = (...more: string[]): string => z.core.toDotPath([...issue.path, ...more]);
  if (issue.code === 'unrecognized_keys')
    return issue.keys.map((key) => `${field(key)}: unknown field`).join('; ');
  if (issue.code === 'invalid_type' && issue.input === undefined) return `${field()}: is required`;
  return `${field()}: ${issue.message}`;
}

/** Fills in defaults. `source` says where the value came from. */
export function parseManifest(value: unknown, source: string): Manifest {
  if (!isObject(value))
    throw new DirPathError(
      'EINVAL',
      `${source}: expected a resource with apiVersion, kind, metadata and spec`,
    );
  const parsed = manifestSchema.safeParse(withoutNulls(value), { reportInput: true });
  if (parsed.success) return parsed.data;
  const label = [value.kind, isObject(value.metadata) && value.metadata.name].filter(
    (word) => typeof word === 'string',
  );
  throw new DirPathError(
    'EINVAL',
    `${[source, ...(label.length > 0 ? [label.join(' ')] : [])].join(': ')}: ${parsed.error.issues.map(describeIssue).join('; ')}`,
  );
}

function readDocuments(text: string, fileName: string): unknown[] {
  try {
    return parseAllDocuments(text.replace(/\r\n?/g, '\n'), { merge: true, logLevel: 'silent' }).map(
      (document) => {
        const [error] = document.errors;
        if (error) throw error;
        return document.toJS();
      },
    );
  } catch (error) {
    const [cause = ''] = messageOf(error).split('\n');
    throw new DirPathError(
      'EINVAL',
      `${fileName} is not valid YAML or JSON: ${cause.replace(/:$/, '')}`,
    );
  }
}

/** Reads YAML or JSON with any number of documents, arrays and Lists. */
export function readManifests(bytes: Uint8Array, fileName: string): Manifest[] {
  const manifests = readDocuments(decodeText(bytes, fileName), fileName)
    .flatMap((value) => (isObject(value) && value.kind === 'List' ? value.items : value))
    .filter((value) => value !== null)
    .map((value) => parseManifest(value, fileName));
  if (manifests.length === 0) throw new DirPathError('EINVAL', `${fileName} holds no resources`);
  const labels = manifests.map(({ kind, metadata }) => `${kind} ${metadata.name}`);
  const twice = labels.find((label, at) => labels.indexOf(label) < at);
  if (twice)
    throw new DirPathError('EINVAL', `${fileName}: ${twice}: metadata.name: appears twice`);
  return manifests;
}

function refusedChanges(
  schema: z.ZodType,
  before: unknown,
  after: unknown,
  path: string,
): string[] {
  const { immutable, growOnly } = schema.meta() ?? {};
  const bytes = (size: unknown): number => bytesOf(String(size)) ?? Number.POSITIVE_INFINITY;
  if (immutable && !isDeepStrictEqual(before, after))
    return [`${path}: ${immutableMessage(immutable)}`];
  if (growOnly && bytes(after) < bytes(before)) return [`${path}: ${growOnlyMessage(growOnly)}`];
  if (schema instanceof z.ZodPrefault)
    return refusedChanges(schema.unwrap() as z.ZodType, before, after, path);
  if (!(schema instanceof z.ZodObject && isObject(before) && isObject(after))) return [];
  return Object.entries(schema.shape).flatMap(([key, field]) =>
    refusedChanges(field, before[key], after[key], `${path}.${key}`),
  );
}

export function refuseImmutableChange(before: { spec: unknown }, after: Manifest): void {
  const schema = after.kind === 'DirPathCluster' ? clusterSpecSchema : poolSpecSchema;
  const changed = refusedChanges(schema, before.spec, after.spec, 'spec');
  if (changed.length > 0)
    throw new DirPathError('EINVAL', `${after.kind} ${after.metadata.name}: ${changed.join('; ')}`);
}
