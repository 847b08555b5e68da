// Checks which folder imports which. Takes the root of the tree to check; by default, this
// repository.
import { globSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { crowdedFolders, type Import, importCycles } from './folder-rules.ts';

const MAY_IMPORT: Record<string, string[]> = {
  core: [],
  node: ['core'],
  client: ['core'],
  operator: ['core'],
  sizing: ['core', 'node', 'client', 'operator'],
  cli: ['core', 'node', 'client', 'operator', 'sizing'],
};
/** The package crashes at import on Node 20, where all else must run. */
const KUBERNETES = { package: '@kubernetes/client-node', folder: 'operator/runtime/kubernetes/' };
const IMPORT = /(?:^(?:import|export|\})[^'"\n]*\bfrom|^import|\bimport\()\s*['"]([^'"]+)['"]/gm;

const root = process.argv[2] ?? join(import.meta.dirname, '..');
const { dependencies } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));

function objectionToFile({ from, to }: Import): string | undefined {
  const [own = ''] = from.split('/');
  const [other = ''] = to.split('/');
  if (own === other || MAY_IMPORT[own]?.includes(other)) return undefined;
  return `${own}/ may not import ${other}/`;
}

function objectionToPackage(file: string, specifier: string): string | undefined {
  if (specifier.startsWith('node:')) return undefined;
  const name = specifier
    .split('/')
    .slice(0, specifier.startsWith('@') ? 2 : 1)
    .join('/');
  if (name === KUBERNETES.package && !file.startsWith(KUBERNETES.folder))
    return `only ${KUBERNETES.folder} may`;
  return name in dependencies ? undefined : 'it is not among the dependencies that users install';
}

const files = globSync(`{${Object.keys(MAY_IMPORT)}}/**/*.{ts,js}`, { cwd: root }).sort();
const complaints: string[] = [];
const allowed: Import[] = [];
for (const from of files.filter((file) => !file.endsWith('.test.ts'))) {
  for (const [, specifier = ''] of readFileSync(join(root, from), 'utf8').matchAll(IMPORT)) {
    const to = specifier.startsWith('.') ? join(dirname(from), specifier) : undefined;
    const objection = to ? objectionToFile({ from, to }) : objectionToPackage(from, specifier);
    if (objection) complaints.push(`${from} imports ${specifier}: ${objection}`);
    else if (to) allowed.push({ from, to });
  }
}
complaints.push(...importCycles(allowed), ...crowdedFolders(files));
for (const complaint of complaints) console.error(complaint);
process.exitCode = complaints.length > 0 ? 1 : 0;
