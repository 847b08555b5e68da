// The public surface: all that users may rely on, derived from the product, one item a line.
//
// The committed list is also the memory of what has been promised. So unlike other generated files
// it only grows, and an item that the product no longer has is an error, not a change to write.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { createProgram } from '../../cli/program.ts';
import { commandItems } from './commands.ts';
import { ROOT, withProject } from './compiler.ts';
import { environmentItems } from './environment.ts';
import { jsonItems } from './json-output.ts';
import { chartItems, resourceItems, storageClassItems } from './kubernetes.ts';
import { libraryItems } from './library.ts';
import { metricItems } from './metrics.ts';
import { routeItems } from './routes.ts';

export const SURFACE_FILE = 'docs/public-surface.txt';

export interface Surface {
  /** What the list should hold: all that it holds now, and what is new. */
  text: string;
  /** The items of the list that the product no longer has. */
  departed: string[];
}

function presentItems(): Promise<string[]> {
  const program = createProgram();
  return withProject(async (project) => [
    ...libraryItems(project),
    ...commandItems(program),
    ...environmentItems(project),
    ...jsonItems(program, project),
    ...(await routeItems(project)),
    ...resourceItems(),
    ...chartItems(),
    ...storageClassItems(),
    ...(await metricItems()),
  ]);
}

/** It fails if the list is missing, since starting a new one would forget what has left. */
export async function publicSurface(): Promise<Surface> {
  const listed = (await readFile(join(ROOT, SURFACE_FILE), 'utf8')).split('\n').filter(Boolean);
  const present = new Set(await presentItems());
  const all = [...new Set([...listed, ...present])].sort();
  return { text: `${all.join('\n')}\n`, departed: listed.filter((item) => !present.has(item)) };
}
