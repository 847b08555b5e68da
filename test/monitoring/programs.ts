import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { type Browser, chromium } from 'playwright-core';
import { parseAllDocuments } from 'yaml';
import { run } from '../e2e/cluster/command.ts';

const BIN = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'dirpath/monitoring');
const CHART = join(import.meta.dirname, '../../charts/dirpath');
const CHROMIUM = '/usr/bin/chromium';
export const PROMETHEUS = join(BIN, 'prometheus');
export const PROMTOOL = join(BIN, 'promtool');
const HELM = join(BIN, 'helm');

export const NOT_INSTALLED = ![CHROMIUM, PROMETHEUS, PROMTOOL, HELM].every((program) =>
  existsSync(program),
);
export const WHY_SKIPPED = '(skipped without test/monitoring/install.sh)';

export const ALL_ON = ['monitoring.podMonitor', 'monitoring.rules', 'monitoring.dashboard']
  .map((value) => `${value}=true`)
  .concat('csi.metricsPort=7402');

/** The chart's objects, for a release `dirpath` in the namespace `system`. */
// biome-ignore lint/suspicious/noExplicitAny: objects of any kind
export async function render(...values: string[]): Promise<any[]> {
  const settings = ['crds.install=false', ...values].map((value) => `--set=${value}`);
  const env = { ...process.env, KUBECONFIG: '/dev/null' };
  const text = await run([HELM, 'template', 'dirpath', CHART, '--namespace=system', ...settings], {
    env,
  });
  return parseAllDocuments(text).flatMap((document) => document.toJS() ?? []);
}

/** It can resolve no name, so it reaches nothing but the loopback addresses that it is given. */
export function launchBrowser(): Promise<Browser> {
  const args = ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1', '--no-proxy-server'];
  return chromium.launch({ executablePath: CHROMIUM, args, timeout: 0 });
}
