// The rules that hold for folders at every depth.
import { dirname } from 'node:path';

const MAX_LOOSE_FILES = 20;

/** Both are paths of files, from the root. */
export interface Import {
  from: string;
  to: string;
}

/** For each part of a folder, the parts that it imports, with one import that shows it. */
type Graph = Map<string, Map<string, Import>>;

/**
 * The parts of a folder are its subfolders, each with all that is below it, and its loose files
 * taken together. An import leads from one part to another in the deepest folder that holds both
 * files, or stays among loose files.
 */
function partsOf({ from, to }: Import): { importer: string; imported: string } {
  const importing = dirname(from).split('/');
  const imported = dirname(to).split('/');
  let shared = 0;
  while (shared < importing.length && importing[shared] === imported[shared]) shared++;
  const partOf = (folders: string[]): string =>
    folders.length > shared
      ? `${folders.slice(0, shared + 1).join('/')}/`
      : `${folders.join('/')}/*`;
  return { importer: partOf(importing), imported: partOf(imported) };
}

/** The imports of a shortest way from a part back to itself. */
function cycleThrough(graph: Graph, start: string): Import[] | undefined {
  const ways = new Map<string, Import[]>([[start, []]]);
  for (const [part, way] of ways) {
    for (const [next, shown] of graph.get(part) ?? []) {
      if (next === start) return [...way, shown];
      if (!ways.has(next)) ways.set(next, [...way, shown]);
    }
  }
  return undefined;
}

/**
 * Folders point one way: no part of a folder imports itself by way of others. Types count like
 * values.
 */
export function importCycles(imports: Import[]): string[] {
  const graph: Graph = new Map();
  for (const shown of imports) {
    const { importer, imported } = partsOf(shown);
    if (importer !== imported)
      graph.set(importer, (graph.get(importer) ?? new Map()).set(imported, shown));
  }
  const complaints = new Set<string>();
  for (const part of graph.keys()) {
    const steps = cycleThrough(graph, part)?.map(({ from, to }) => `${from} imports ${to}`);
    if (steps) complaints.add(`folders import each other:\n  ${steps.sort().join('\n  ')}`);
  }
  return [...complaints];
}

/** A listing should explain its folder. Tests count, since they are in the listing too. */
export function crowdedFolders(files: string[]): string[] {
  const counts = new Map<string, number>();
  for (const file of files) counts.set(dirname(file), (counts.get(dirname(file)) ?? 0) + 1);
  return [...counts]
    .filter(([, count]) => count > MAX_LOOSE_FILES)
    .map(
      ([folder, count]) =>
        `${folder}/ has ${count} loose files; group them, so that at most ${MAX_LOOSE_FILES} are`,
    );
}
