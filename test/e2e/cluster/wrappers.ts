import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Provider } from './provider.ts';

/** Writes `kubectl` and `helm` scripts bound to the cluster, and returns their directory. */
export async function writeWrappers(workspace: string, provider: Provider): Promise<string> {
  const directory = join(workspace, 'bin');
  await mkdir(directory);
  // Variables such as HELM_KUBEAPISERVER and HTTPS_PROXY override a kubeconfig, so none is
  // inherited.
  const variables = [`HOME=${workspace}`, `KUBECONFIG=${join(workspace, 'kubeconfig')}`];
  for (const name of ['kubectl', 'helm'] as const) {
    const words = [...variables, ...provider.client(name)].map(quote).join(' ');
    await writeFile(join(directory, name), `#!/bin/sh\nexec env -i PATH="$PATH" ${words} "$@"\n`, {
      mode: 0o755,
    });
  }
  return directory;
}

function quote(word: string): string {
  return `'${word.replaceAll("'", "'\\''")}'`;
}
