import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, readdir, rename, rm, stat, utimes } from 'node:fs/promises';
import { join } from 'node:path';
import { CACHE } from '../programs.ts';
import { createWorkspace } from '../workspace.ts';

/** Two, so that a cluster that is running keeps its entry when its inputs change. */
const ENTRIES_KEPT = 2;

/**
 * Returns the cache's directory for these inputs. If there is none, `build` fills one, and may
 * use a workspace that is then removed. An entry appears by one rename, so callers that race may
 * both build, but neither sees half an entry.
 */
export async function cached(
  name: string,
  inputs: string[],
  build: (directory: string, workspace: string) => Promise<unknown>,
): Promise<string> {
  const entries = join(CACHE, name);
  const key = createHash('sha256').update(inputs.join('\0')).digest('hex').slice(0, 16);
  const entry = join(entries, key);
  if (!existsSync(entry)) {
    console.error(`Building ${entry}; this is slow, and happens once.`);
    const workspace = await createWorkspace();
    try {
      const built = join(workspace.directory, 'built');
      await mkdir(built);
      await build(built, workspace.directory);
      await mkdir(entries, { recursive: true });
      await rename(built, entry).catch((error) => {
        const anotherCallerWon = existsSync(entry);
        if (!anotherCallerWon) throw error;
      });
    } finally {
      await workspace.remove();
    }
  }
  await utimes(entry, new Date(), new Date());
  await removeLeastRecent(entries);
  return entry;
}

async function removeLeastRecent(entries: string): Promise<void> {
  const found = [];
  for (const key of await readdir(entries)) {
    const path = join(entries, key);
    found.push({ path, usedMs: (await stat(path)).mtimeMs });
  }
  found.sort((a, b) => b.usedMs - a.usedMs);
  for (const { path } of found.slice(ENTRIES_KEPT))
    await rm(path, { recursive: true, force: true });
}
