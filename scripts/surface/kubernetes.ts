// What is configured on Kubernetes: custom resources, the chart and storage classes.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { CSI_DRIVER, MOUNT_OPTIONS } from '../../core/admin/csi.ts';
import { definitions, type OpenApi } from '../../operator/api/definitions.ts';
import { CONDITIONS } from '../../operator/api/status.ts';
import { PARAMETERS } from '../../operator/runtime/kubernetes/volumes/plan-claim.ts';
import { ROOT } from './compiler.ts';

interface RuleFile {
  groups: { rules: { alert?: string }[] }[];
}

/** The fields below a JSON Schema, with paths as in type-lines.ts. */
function fieldsOf(schema: OpenApi, path: string): string[] {
  const { properties = {}, items, additionalProperties: values } = schema;
  const below = Object.entries(properties).flatMap(([name, field]) =>
    fieldsOf(field, `${path}.${name}`),
  );
  if (items) below.push(...fieldsOf(items, `${path}[]`));
  if (typeof values === 'object') below.push(...fieldsOf(values as OpenApi, `${path}.*`));
  if (below.length > 0) return below;
  if (schema.enum) return schema.enum.map((value) => `${path}: ${JSON.stringify(value)}`);
  return [`${path}: ${schema['x-kubernetes-int-or-string'] ? 'quantity' : schema.type}`];
}

export function resourceItems(): string[] {
  const items = definitions().flatMap(({ spec: { group, scope, names, versions } }) => {
    const { kind, ...otherNames } = names;
    const ofVersions = versions.flatMap((version) => [
      `is ${scope} in ${group}/${version.name}`,
      ...Object.keys(version.subresources ?? {}).map((name) => `subresource ${name}`),
      ...version.additionalPrinterColumns.map(({ name }) => `column ${name}`),
      ...fieldsOf(version.schema.openAPIV3Schema, '$'),
    ]);
    // Plural, singular, short names and categories all work in `kubectl get`.
    const ofNames = Object.values(otherNames)
      .flat()
      .map((name) => `name ${name}`);
    return [...ofNames, ...ofVersions].map((item) => `resource ${kind} ${item}`);
  });
  return [...items, ...Object.keys(CONDITIONS).map((type) => `condition ${type}`)];
}

export function chartItems(): string[] {
  const read = (file: string): string => readFileSync(join(ROOT, 'charts/dirpath', file), 'utf8');
  const values: OpenApi = JSON.parse(read('values.schema.json'));
  const { groups }: RuleFile = parse(read('files/alerts.yaml'));
  const rules = groups.flatMap((group) => group.rules);
  return [
    ...fieldsOf(values, '$').map((field) => `chart ${field}`),
    ...rules.flatMap(({ alert }) => (alert ? `alert ${alert}` : [])),
  ];
}

export function storageClassItems(): string[] {
  return [
    `storage-class provisioner ${CSI_DRIVER}`,
    ...PARAMETERS.map((name) => `storage-class parameter ${name}`),
    ...MOUNT_OPTIONS.map((name) => `storage-class mount option ${name}`),
  ];
}
