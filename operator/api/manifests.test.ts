import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { type Manifest, readManifests, refuseImmutableChange } from './manifests.ts';

const example = (name: string): string =>
  readFileSync(new URL(`../../crds/examples/${name}.yaml`, import.meta.url), 'utf8');
const SMALL = example('small');
const read = (content: string | Buffer): Manifest[] =>
  readManifests(Buffer.from(content), 'f.yaml');
const objects = parseAllDocuments(SMALL).map((document) => document.toJS());

test('the examples are valid, and get the defaults', () => {
  expect(read(SMALL).map(({ spec }) => spec)).toMatchObject([
    { copies: 2, slots: { mds: 1024, osd: 1024 }, deletionPolicy: 'Retain' },
    { replicas: 3, weight: 1, storage: { size: '10Gi' } },
    { replicas: 2 },
  ]);
  expect(read(example('production'))).toHaveLength(4);
});

test.each<[string, string | Buffer]>([
  ['a byte-order mark', `\ufeff${SMALL}`],
  ['CRLF', SMALL.replaceAll('\n', '\r\n')],
  ['UTF-16LE', Buffer.from(`\ufeff${SMALL}`, 'utf16le')],
  ['UTF-16BE without a mark', Buffer.from(SMALL, 'utf16le').swap16()],
  ['empty documents', `---\n---\n${SMALL}---\n# nothing\n`],
  ['an empty field', SMALL.replace('copies: 2', 'copies: 2\n  index:')],
  ['a JSON array indented with tabs', JSON.stringify(objects, null, '\t')],
  ['a List', JSON.stringify({ apiVersion: 'v1', kind: 'List', items: objects })],
])('a manifest with %s reads the same', (_, content) => {
  expect(read(content)).toEqual(read(SMALL));
});

test.each([
  ['copies: 2', 'copys: 2', 'f.yaml: DirPathCluster demo: spec.copys: unknown field'],
  ['copies: 2', 'copies: 0', 'spec.copies: Too small'],
  ['copies: 2', 'copies: "2"', 'spec.copies: Invalid input'],
  ['copies: 2', 'copies: 2\n  minCopies: 3', 'spec.minCopies: must not be more than copies'],
  [
    'copies: 2',
    'copies: 2\n  copies: 3',
    'f.yaml is not valid YAML or JSON: Map keys must be unique at line 8',
  ],
  ['replicas: 3', 'weight: 2', 'MdsPool demo: spec.replicas: is required'],
  [
    'replicas: 3',
    'replicas: 3\n  storage: { size: 10 GB }',
    'spec.storage.size: must be a whole number or a quantity',
  ],
  ['kind: OsdPool', 'kind: MdsPool', 'MdsPool demo: metadata.name: appears twice'],
  ['kind: OsdPool', 'kind: MappingTable', 'kind: must be DirPathCluster, MdsPool or OsdPool'],
  ['name: demo', 'name: ../demo', 'metadata.name: must be at most 40'],
  ['v1alpha1', 'v2', 'apiVersion: must be storage.dirpath.dev/v1alpha1'],
  [SMALL, '# nothing', 'f.yaml holds no resources'],
  [SMALL, 'hello', 'expected a resource'],
])('case %#: a bad manifest is refused by field name', (from, to, message) => {
  expect(() => read(SMALL.replace(from, to))).toThrow(message);
});

test.each([
  [
    0,
    'copies: 2',
    'slots: { osd: 8 }',
    'spec.slots: is immutable; for other slots, restore a backup',
  ],
  [
    0,
    'copies: 2',
    'index: { storage: { size: 1Gi } }',
    'spec.index.storage.size: cannot be lowered; add a pool',
  ],
  [
    1,
    'replicas: 3',
    'replicas: 3\n  storage: { size: 10G }',
    'spec.storage.size: cannot be lowered',
  ],
  [
    1,
    'replicas: 3',
    'replicas: 3\n  storage: { storageClassName: a }',
    'spec.storage.storageClassName: is immutable',
  ],
  [1, '    name: demo', '    name: other', 'spec.clusterRef: is immutable'],
])('case %#: a changed immutable field is refused by name', (at, from, to, message) => {
  const before = read(SMALL)[at] as Manifest;
  expect(() =>
    refuseImmutableChange(before, read(SMALL.replace(from, to))[at] as Manifest),
  ).toThrow(message);
  refuseImmutableChange(
    before,
    read(SMALL.replace('copies: 2', 'slots: { mds: 1024 }'))[at] as Manifest,
  );
});

test.each(['11Gi', '10240Mi', 10 * 2 ** 30])('a size of 10Gi may become %s', (size) => {
  const after = read(SMALL.replace('replicas: 3', `replicas: 3\n  storage: { size: ${size} }`));
  expect(() => refuseImmutableChange(read(SMALL)[1], after[1])).not.toThrow();
});
