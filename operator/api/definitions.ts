import { z } from 'zod';
import { tableSchema } from '../../core/cluster/table.ts';
import { growOnlyMessage, immutableMessage, NAME_PATTERN, NAME_RULE } from './fields.ts';
import {
  clusterSpecSchema,
  GROUP,
  mdsPoolSpecSchema,
  poolSpecSchema,
  VERSION,
} from './resources.ts';
import { statusSchema } from './status.ts';

interface Rule {
  rule: string;
  message: string;
  fieldPath?: string;
}

/** The part of OpenAPI that the definitions use. */
export interface OpenApi {
  type?: string;
  description?: string;
  default?: unknown;
  enum?: unknown[];
  minimum?: number;
  maximum?: number;
  required?: string[];
  properties?: Record<string, OpenApi>;
  items?: OpenApi;
  'x-kubernetes-int-or-string'?: boolean;
  'x-kubernetes-validations'?: Rule[];
  [keyword: string]: unknown;
}

export const IMMUTABLE_RULE = 'self == oldSelf';

const amountOf = (value: string): string =>
  `(type(${value}) == int ? quantity('0').add(int(${value})) : quantity(${value}))`;
const GROW_ONLY_RULE = `!${amountOf('self')}.isLessThan(${amountOf('oldSelf')})`;

/** A field's own rules do not run when it is added or removed, so its parent has to check that. */
function presenceRules({ properties = {}, required = [] }: OpenApi): Rule[] {
  return Object.entries(properties)
    .filter(([name, field]) => field.immutable && !required.includes(name) && !('default' in field))
    .map(([name, { immutable }]) => ({
      rule: `has(self.${name}) == has(oldSelf.${name})`,
      fieldPath: `.${name}`,
      message: immutableMessage(immutable),
    }));
}

/** Turns JSON Schema, with our marks, into the structural schema that Kubernetes wants. */
function structural(source: OpenApi): OpenApi {
  const {
    $schema,
    propertyNames,
    additionalProperties,
    anyOf,
    const: only,
    immutable,
    growOnly,
    quantity,
    rules,
    ...schema
  } = source;
  const result: OpenApi = schema;
  if (result.minimum === Number.MIN_SAFE_INTEGER) delete result.minimum;
  if (result.maximum === Number.MAX_SAFE_INTEGER) delete result.maximum;
  if (only !== undefined) result.enum = [only];
  if (quantity)
    Object.assign(result, { 'x-kubernetes-int-or-string': true, pattern: quantity, minimum: 0 });
  if (additionalProperties)
    result.additionalProperties = structural(additionalProperties as OpenApi);
  if (result.items) result.items = structural(result.items);
  if (result.properties) {
    result.properties = Object.fromEntries(
      Object.entries(result.properties).map(([name, field]) => [name, structural(field)]),
    );
  }
  const validations = [
    ...(immutable ? [{ rule: IMMUTABLE_RULE, message: immutableMessage(immutable) }] : []),
    ...(growOnly ? [{ rule: GROW_ONLY_RULE, message: growOnlyMessage(growOnly) }] : []),
    ...presenceRules(source),
    ...((rules ?? []) as Rule[]),
  ];
  if (validations.length > 0) result['x-kubernetes-validations'] = validations;
  return result;
}

const column = (name: string, type: string, jsonPath: string, priority = 0) => ({
  name,
  type,
  jsonPath,
  priority,
});
const ready = (field: string): string => `.status.conditions[?(@.type=="Ready")].${field}`;
const AGE = column('Age', 'date', '.metadata.creationTimestamp');
const STATE = [
  column('Ready', 'string', ready('status')),
  column('Status', 'string', ready('reason')),
  AGE,
  column('Message', 'string', ready('message'), 1),
];

function pool(kind: 'MdsPool' | 'OsdPool', description: string) {
  const columns = [
    column('Cluster', 'string', '.spec.clusterRef.name'),
    column('Wanted', 'integer', '.spec.replicas'),
    column('Up', 'integer', '.status.readyReplicas'),
    column('Weight', 'integer', '.spec.weight'),
    ...STATE,
  ];
  const scale = {
    specReplicasPath: '.spec.replicas',
    statusReplicasPath: '.status.replicas',
    labelSelectorPath: '.status.selector',
  };
  const spec = kind === 'MdsPool' ? mdsPoolSpecSchema : poolSpecSchema;
  return { kind, description, spec, columns, subresources: { status: {}, scale } };
}

const KINDS = [
  {
    kind: 'DirPathCluster',
    description: 'One file system. It needs at least one MdsPool and one OsdPool.',
    spec: clusterSpecSchema.prefault({}),
    columns: [
      column('Copies', 'integer', '.spec.copies'),
      column('Servers', 'integer', '.status.replicas'),
      column('Up', 'integer', '.status.readyReplicas'),
      ...STATE,
    ],
    subresources: { status: {} },
  },
  pool(
    'MdsPool',
    'Metadata servers with the same settings. They hold directory entries, attributes and small files.',
  ),
  pool('OsdPool', 'Object servers with the same settings. They hold the chunks of larger files.'),
  {
    kind: 'MappingTable',
    description: 'Which members hold each slot of one tier. Only the operator writes it.',
    spec: tableSchema.describe('The table, as servers and clients get it.'),
    columns: [
      column('Tier', 'string', '.spec.tier'),
      column('Version', 'integer', '.spec.version'),
      column('Copies', 'integer', '.spec.copies'),
      AGE,
    ],
    subresources: undefined,
  },
];

/** The CustomResourceDefinitions, derived from the schemas that also validate local manifests. */
export function definitions() {
  return KINDS.map(({ kind, description, spec, columns, subresources }) => {
    const plural = `${kind.toLowerCase()}s`;
    const status = statusSchema.optional().describe('What the operator last saw.');
    const root = z.object(subresources ? { spec, status } : { spec }).describe(description);
    const schema = structural(z.toJSONSchema(root, { io: 'input' }) as OpenApi);
    if (subresources) {
      const rule = `self.metadata.name.matches('${NAME_PATTERN}')`;
      schema['x-kubernetes-validations'] = [{ rule, message: `metadata.name ${NAME_RULE}` }];
    }
    const version = {
      name: VERSION,
      served: true,
      storage: true,
      subresources,
      additionalPrinterColumns: columns,
    };
    return {
      apiVersion: 'apiextensions.k8s.io/v1',
      kind: 'CustomResourceDefinition',
      metadata: { name: `${plural}.${GROUP}` },
      spec: {
        group: GROUP,
        scope: 'Namespaced',
        names: { kind, plural, singular: kind.toLowerCase(), categories: ['dirpath'] },
        versions: [{ ...version, schema: { openAPIV3Schema: schema } }] as const,
      },
    };
  });
}
