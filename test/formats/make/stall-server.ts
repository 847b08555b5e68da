// Loaded into the release's processes with `--import`. It holds work back as a slow disk or network
// would, so that the servers can be killed in a chosen state. It changes nothing that they write.
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Stall } from './stalls.ts';

const parameters = new URL(import.meta.url).searchParams;
const dist = parameters.get('dist') as string;
const switches = parameters.get('switches') as string;

function isStalled(stall: Stall): boolean {
  return existsSync(join(switches, stall));
}

function hang(stall: Stall): Promise<never> {
  writeFileSync(join(switches, `${stall}.reached`), '');
  return new Promise(() => {});
}

if (['index', 'mds', 'osd'].includes(process.argv[2] ?? '')) {
  const { Store } = await import(join(dist, 'node/replica/store.js'));
  const { Housekeeping } = await import(join(dist, 'node/server/housekeeping.js'));
  const { Router } = await import(join(dist, 'core/router.js'));
  const { checkpointIfDue } = Store.prototype;
  const { sweepDue } = Housekeeping.prototype;
  const { call } = Router.prototype;

  Store.prototype.checkpointIfDue = function (): void {
    if (!isStalled('flush')) checkpointIfDue.call(this);
  };
  Housekeeping.prototype.sweepDue = function (primaries: unknown): void {
    if (!isStalled('sweep')) sweepDue.call(this, primaries);
  };
  Router.prototype.call = async function (operation: { name: string }, ...rest: unknown[]) {
    if (operation.name === 'finish' && isStalled('delivery')) return hang('delivery');
    const result = await call.call(this, operation, ...rest);
    return operation.name === 'hold' && isStalled('decision') ? hang('decision') : result;
  };
}
