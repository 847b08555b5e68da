// Writes the CRDs, the chart's copy of them, its dashboard, the reference pages and the list of the
// public surface from the code. `--check` only compares.
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { stringify } from 'yaml';
import { definitions, IMMUTABLE_RULE, type OpenApi } from '../operator/api/definitions.ts';
import { NAME_RULE } from '../operator/api/fields.ts';
import { API_VERSION } from '../operator/api/resources.ts';
import { CONDITIONS } from '../operator/api/status.ts';
import { dashboard } from './dashboard.ts';
import { commandsPage } from './docs/commands.ts';
import { publicSurface, SURFACE_FILE } from './surface/index.ts';

const NOTICE = 'Written by scripts/generate.ts from the schemas in operator/api. Do not edit.';

function typeOf(field: OpenApi): string {
  if (field['x-kubernetes-int-or-string']) return 'quantity';
  if (field.enum) return field.enum.map((value) => `\`${value}\``).join(', ');
  if (field.items) return `list of ${field.items.type}s`;
  if (field.additionalProperties) return 'map';
  if (field.maximum !== undefined) return `${field.minimum} to ${field.maximum}`;
  return field.minimum === undefined ? `${field.type}` : `${field.type}, at least ${field.minimum}`;
}

function rowsOf(parent: OpenApi, path: string): string[] {
  return Object.entries(parent.properties ?? {}).flatMap(([name, field]) => {
    const given = field.default === undefined || field.properties ? '' : `\`${field.default}\``;
    const fallback =
      path.startsWith('spec') && parent.required?.includes(name) ? 'required' : given;
    const immutable = field['x-kubernetes-validations']?.some(({ rule }) => rule === IMMUTABLE_RULE)
      ? ' **Immutable.**'
      : '';
    const row = `| \`${path}.${name}\` | ${typeOf(field)} | ${fallback} | ${field.description}${immutable} |`;
    return [row, ...rowsOf(field.items ?? field, `${path}.${name}${field.items ? '[]' : ''}`)];
  });
}

function tableOf(schema: OpenApi | undefined, path: string): string {
  return [
    '| field | type | default | meaning |',
    '|---|---|---|---|',
    ...rowsOf(schema ?? {}, path),
  ].join('\n');
}

function referencePage(): string {
  const [cluster, mds, osd, table] = definitions().map(
    ({ spec }) => spec.versions[0].schema.openAPIV3Schema,
  );
  const conditions = Object.entries(CONDITIONS).map(
    ([type, meaning]) => `| \`${type}\` | ${meaning} |`,
  );
  const parts = [
    `<!-- ${NOTICE} -->`,
    '# Resources',
    `All are namespaced, in \`${API_VERSION}\`. Their \`metadata.name\` ${NAME_RULE}.
\`dirpath up -f\` reads the same manifests, and ignores the fields marked "Kubernetes only". Examples are in
[crds/examples](../crds/examples), and [Operations](operations.md) says what happens when a field changes.`,
    `## DirPathCluster\n\n${cluster?.description}\n\n${tableOf(cluster?.properties?.spec, 'spec')}`,
    `## MdsPool and OsdPool\n\n- MdsPool: ${mds?.description}\n- OsdPool: ${osd?.description}`,
    tableOf(mds?.properties?.spec, 'spec'),
    `## Status\n\nClusters and pools have the same status.\n\n${tableOf(cluster?.properties?.status, 'status')}`,
    ['| condition | true when |', '|---|---|', ...conditions].join('\n'),
    `## MappingTable\n\n${table?.description}\n\n${tableOf(table?.properties?.spec, 'spec')}`,
  ];
  return `${parts.join('\n\n')}\n`;
}

function generatedFiles(): Map<string, string> {
  const yaml = (value: unknown): string =>
    stringify(value, { aliasDuplicateObjects: false, lineWidth: 0 });
  const files = new Map(
    definitions().map((crd) => [`crds/${crd.spec.names.plural}.yaml`, `# ${NOTICE}\n${yaml(crd)}`]),
  );
  // Helm never upgrades what is in a chart's crds/ folder. Removing a CRD would delete every
  // cluster.
  const annotations = { 'helm.sh/resource-policy': 'keep' };
  const kept = definitions().map(
    (crd) => `---\n${yaml({ ...crd, metadata: { ...crd.metadata, annotations } })}`,
  );
  files.set(
    'charts/dirpath/templates/crds.yaml',
    `{{- /* ${NOTICE} */}}\n{{- if .Values.crds.install }}\n${kept.join('')}{{- end }}\n`,
  );
  files.set('charts/dirpath/files/dashboard.json', `${JSON.stringify(dashboard(), null, 2)}\n`);
  return files.set('docs/resources.md', referencePage()).set('docs/commands.md', commandsPage());
}

const { check } = parseArgs({ options: { check: { type: 'boolean' } } }).values;
const surface = await publicSurface();
if (surface.departed.length > 0) {
  for (const item of surface.departed) console.error(`This has left the public surface: ${item}`);
  console.error(`Users rely on all that ${SURFACE_FILE} lists. Put it back; nothing was written.`);
  process.exit(1);
}
for (const [file, content] of generatedFiles().set(SURFACE_FILE, surface.text)) {
  const path = join(import.meta.dirname, '..', file);
  if (content === (await readFile(path, 'utf8').catch(() => undefined))) continue;
  if (check) {
    console.error(`${file} is stale; run \`node scripts/generate.ts\``);
    process.exitCode = 1;
  } else {
    await writeFile(path, content);
  }
}
