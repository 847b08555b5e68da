// Checks which folder imports which. Takes the root of the tree to check; by default, this repository.
import { globSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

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

function objectionTo(file: string, specifier: string): string | undefined {
  if (specifier.startsWith('node:')) return undefined;
  if (specifier.startsWith('.')) {
    const [own = '', other = ''] = [file, join(dirname(file), specifier)].map(
      (path) => path.split('/')[0],
    );
    return own === other || MAY_IMPORT[own]?.includes(other)
      ? undefined
      : `${own}/ may not import ${other}/`;
  }
  const name = specifier
    .split('/')
    .slice(0, specifier.startsWith('@') ? 2 : 1)
    .join('/');
  if (name === KUBERNETES.package && !file.startsWith(KUBERNETES.folder))
    return `only ${KUBERNETES.folder} may`;
  return name in dependencies ? undefined : 'it is not among the dependencies that users install';
}

const sources = globSync(`{${Object.keys(MAY_IMPORT)}}/**/*.ts`, { cwd: root }).filter(
  (file) => !file.endsWith('.test.ts'),
);
for (const file of sources.sort()) {
  for (const [, specifier = ''] of readFileSync(join(root, file), 'utf8').matchAll(IMPORT)) {
    const objection = objectionTo(file, specifier);
    if (!objection) continue;
    console.error(`${file} imports ${specifier}: ${objection}`);
    process.exitCode = 1;
  }
}
