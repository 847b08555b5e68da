// Loaded into a mount's process, which then stops once between storing chunks and committing them.
import { writeSync } from 'node:fs';
import { Cluster } from '../../client/cluster/cluster.ts';
import { commitRanges } from '../../core/protocol/mds-operations.ts';

const { call } = Cluster.prototype;

Cluster.prototype.call = function (this: Cluster, operation, args) {
  if (operation === commitRanges) {
    Cluster.prototype.call = call;
    writeSync(2, 'freezing\n');
    process.kill(process.pid, 'SIGSTOP');
  }
  return call.call(this, operation, args);
};
