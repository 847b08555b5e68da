// The product's source as the TypeScript compiler sees it.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Node, SourceFile } from 'typescript/ast';
import { API, type Project } from 'typescript/sync';

export const ROOT = join(import.meta.dirname, '../..');

export async function withProject<T>(use: (project: Project) => Promise<T>): Promise<T> {
  const api = new API({ cwd: ROOT });
  try {
    const snapshot = api.createSnapshot({ openProjects: [join(ROOT, 'tsconfig.json')] });
    const [project] = snapshot.getProjects();
    if (!project) throw new Error('the compiler cannot open tsconfig.json');
    return await use(project);
  } finally {
    api.close();
  }
}

/** A syntax tree is slow to fetch from the compiler, so files are first chosen by their text. */
export function filesContaining({ program }: Project, text: string): SourceFile[] {
  return program
    .getRootFileNames()
    .filter((file) => readFileSync(file, 'utf8').includes(text))
    .flatMap((file) => program.getSourceFile(file) ?? []);
}

/** The node itself, and all below it. */
export function* descendantsOf(node: Node): Generator<Node> {
  yield node;
  for (const child of node.childrenIter()) yield* descendantsOf(child);
}
