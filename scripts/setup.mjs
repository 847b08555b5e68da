// Installs the dependencies if they are missing or out of date. Plain JavaScript: it runs before Node 24 is there.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const root = new URL('..', import.meta.url);
const packagesIn = (file) => JSON.parse(readFileSync(new URL(file, root), 'utf8')).packages;

function isInstalled() {
  if (
    !['node_modules/.package-lock.json', 'node_modules/.bin/node'].every((file) =>
      existsSync(new URL(file, root)),
    )
  )
    return false;
  const installed = packagesIn('node_modules/.package-lock.json');
  return Object.entries(packagesIn('package-lock.json')).every(
    ([path, { version, optional }]) =>
      path === '' || installed[path]?.version === version || (optional && !installed[path]),
  );
}

if (!isInstalled()) {
  const { status } = spawnSync('npm', ['ci', '--include=dev'], {
    cwd: fileURLToPath(root),
    stdio: 'inherit',
  });
  process.exit(status ?? 1);
}
