import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Network } from '../../test/simulation/engine/network.ts';
import { Process } from '../../test/simulation/engine/process.ts';
import { Scheduler } from '../../test/simulation/engine/scheduler.ts';
import { alteredBytes, anyBytes } from '../../test/support/hostile-bytes.ts';
import { encode } from '../codec.ts';
import type { Socket } from '../environment.ts';
import { DirPathError, fromFailure, toFailure } from '../errors.ts';
import { keyringOf } from '../security/keyring.ts';
import { peerKey } from '../security/keys.ts';
import { Acceptor } from './acceptor.ts';
import { Connection } from './connection.ts';
import { lengthPrefix } from './frames.ts';
import { Gate } from './gate.ts';

const CLUSTER_KEY = Buffer.alloc(32, 1);
const ADDRESS = 'server:1';
/** Longer than a silent connection is kept. */
const PATIENCE_MS = 20_000;

const part = fc.oneof(fc.nat(3), fc.constant(null), fc.string(), fc.jsonValue({ maxDepth: 2 }));
const message = fc.oneof(
  part,
  fc.array(fc.oneof(part, fc.array(part, { maxLength: 3 })), { maxLength: 3 }),
);
const frame = message.map(encode).map((body) => Buffer.concat([lengthPrefix(body.length), body]));
const garbage = fc.oneof(anyBytes, frame, frame, alteredBytes(frame));

/**
 * A server and a caller. One of them sends `bytes` after its first `writes` writes, and nothing
 * more.
 */
async function converse(
  liar: 'server' | 'caller',
  writes: number,
  bytes: Buffer,
): Promise<[unknown, unknown]> {
  const scheduler = new Scheduler(1);
  const network = new Network(scheduler);
  const [server, caller] = ['server', 'caller'].map(
    (name) => new Process(scheduler, network, { name, rate: 1, wallOffsetMs: 0 }),
  ) as [Process, Process];
  let lied = false;
  const corrupt = (socket: Socket, side: typeof liar): Socket => {
    if (side !== liar || lied) return socket;
    lied = true;
    const write = socket.write.bind(socket);
    let written = 0;
    socket.write = (pieces) =>
      written++ < writes ? write(pieces) : written === writes + 1 ? write([bytes]) : undefined;
    return socket;
  };
  const { environment, logger } = server;
  const handle = async (_: string, body: unknown) => body;
  const gate = new Gate(environment.clock, keyringOf(CLUSTER_KEY), () => false);
  const acceptor = new Acceptor({ environment, logger, gate, member: 'server', handle });
  const connect = (address: string) =>
    corrupt(caller.environment.network.connect(address), 'caller');
  const calling = { ...caller.environment, network: { ...caller.environment.network, connect } };
  const call = () =>
    new Connection(calling, { address: ADDRESS }, { current: peerKey(CLUSTER_KEY) }).call(
      'echo',
      'hello',
    );

  const outcomes: [unknown, unknown] = ['hangs', 'hangs'];
  await scheduler.run(async () => {
    await environment.network.listen(ADDRESS, (socket) =>
      acceptor.accept(corrupt(socket, 'server')),
    );
    for (const index of [0, 1]) {
      outcomes[index] = await Promise.race([
        call().then(
          (value) => ({ value }),
          (error) => error,
        ),
        scheduler.sleep(PATIENCE_MS).then(() => 'hangs'),
      ]);
    }
  });
  return outcomes;
}

test.each(['server', 'caller'] as const)(
  'whatever the %s sends, at any point, the call ends cleanly and the next connection works',
  async (liar) => {
    await fc.assert(
      fc.asyncProperty(fc.nat(liar === 'server' ? 2 : 1), garbage, async (writes, bytes) => {
        const [first, second] = await converse(liar, writes, bytes);
        if (!(first instanceof DirPathError)) expect(first).toHaveProperty('value');
        expect(second).toEqual({ value: 'hello' });
      }),
      { numRuns: 400 },
    );
  },
);

test('an error crosses the wire with its code, message and detail', () => {
  const sent = new DirPathError('EREMOTE', 'moved', { version: 2 });
  const received = fromFailure(toFailure(sent));
  expect([received.code, received.message, received.detail]).toEqual([
    'EREMOTE',
    'moved',
    { version: 2 },
  ]);
  expect(fromFailure(['ENEW', 'from a later release']).code).toBe('EIO');
});
