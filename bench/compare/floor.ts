import { fork } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { pino } from 'pino';
import { procedure, unchecked } from '../../core/protocol/procedure.ts';
import { keyringOf } from '../../core/security/keyring.ts';
import { peerKey } from '../../core/security/keys.ts';
import { systemEnvironment as environment } from '../../core/system/environment.ts';
import { Acceptor } from '../../core/wire/acceptor.ts';
import { Gate } from '../../core/wire/gate.ts';
import { ConnectionPool } from '../../core/wire/pool.ts';
import { Load } from '../../test/balance/load.ts';

const IN_FLIGHT = 128;
const nothing = procedure<null>()({
  name: 'nothing',
  kind: 'peer',
  lane: 'request',
  args: unchecked<null>(),
});

/** Empty calls per second to another process, over DirPath's own connections. */
export async function emptyCallRate(): Promise<number> {
  const clusterKey = randomBytes(32);
  const server = fork(fileURLToPath(import.meta.url));
  const pool = new ConnectionPool(environment, peerKey(clusterKey));
  try {
    server.send(clusterKey.toString('hex'));
    const [address] = await once(server, 'message');
    const load = new Load(IN_FLIGHT, () => pool.call({ address }, nothing, null));
    await load.rate(1);
    return await load.rate(3).finally(() => load.stop());
  } finally {
    pool.close();
    server.kill();
  }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const clusterKey = Buffer.from((await once(process, 'message'))[0], 'hex');
  const gate = new Gate(environment.clock, keyringOf(clusterKey), () => false);
  const acceptor = new Acceptor({
    environment,
    gate,
    member: 'floor',
    logger: pino(),
    handle: async () => null,
  });
  const { address } = await environment.network.listen('127.0.0.1:0', (socket) =>
    acceptor.accept(socket),
  );
  process.once('disconnect', () => process.exit()).send?.(address);
}
