import { expect, onTestFinished, test } from 'vitest';
import { deferred } from '../concurrency.ts';
import type { Socket } from '../environment.ts';
import { newerTables } from '../protocol/control-procedures.ts';
import { keyringOf } from '../security/keyring.ts';
import { peerKey } from '../security/keys.ts';
import { systemEnvironment as environment } from '../system/environment.ts';
import { Acceptor } from './acceptor.ts';
import { Channel } from './channel.ts';
import { Gate } from './gate.ts';
import { ConnectionPool } from './pool.ts';

// The other end plays a later release.

const CLUSTER_KEY = Buffer.alloc(32, 1);
const { clock, network } = environment;

async function listen(accept: (socket: Socket) => void): Promise<string> {
  const listener = await network.listen('127.0.0.1:0', accept);
  onTestFinished(() => listener.close());
  return listener.address;
}

/**
 * Sends one message, and resolves with all that it is sent until the other end closes, or `count`
 * have come.
 */
function converse(socket: Socket, message: object, count: number): Promise<unknown[]> {
  const received: unknown[] = [];
  return new Promise((resolve) => {
    const channel = new Channel(socket, clock, {
      message(value) {
        if (received.push(value) === count) throw new Error('enough');
      },
      closed: () => resolve(received),
    });
    channel.send(message);
  });
}

async function callServerThatOffers(challenge: object) {
  const heard = deferred<unknown[]>();
  const address = await listen((socket) => heard.resolve(converse(socket, challenge, 1)));
  const call = new ConnectionPool(environment, peerKey(CLUSTER_KEY)).call(
    { address },
    newerTables,
    {},
  );
  return { error: await call.catch((error) => error), heard: await heard.promise };
}

test('a caller picks the protocol that it shares with a later server, whose other fields it ignores', async () => {
  const { heard } = await callServerThatOffers({
    protocols: [1, 2],
    nonce: Buffer.alloc(16),
    member: 'm',
    later: 1,
  });
  expect(heard).toMatchObject([{ protocol: 1 }]);
});

test('a caller that shares none names both versions and sends nothing, whatever else has changed', async () => {
  expect(await callServerThatOffers({ protocols: [2, 3] })).toMatchObject({
    error: {
      code: 'ENOTSUP',
      message: expect.stringMatching(/speaks protocol 2, 3 and the caller 1; upgrade the older/),
    },
    heard: [],
  });
});

test('a server refuses a protocol that it did not offer, and names both versions to the caller and in its log', async () => {
  const warnings: object[] = [];
  const logger = {
    debug() {},
    info() {},
    error() {},
    warn: (fields: object) => warnings.push(fields),
  };
  const gate = new Gate(clock, keyringOf(CLUSTER_KEY), () => false);
  const acceptor = new Acceptor({
    environment,
    gate,
    logger,
    member: 'm',
    handle: async () => null,
  });
  const address = await listen((socket) => acceptor.accept(socket));
  const [challenge, [, [code, reason]]] = await converse(
    network.connect(address),
    { protocol: 2 },
    2,
  );
  expect(challenge).toMatchObject({ protocols: [1] });
  expect([code, reason]).toEqual([
    'ENOTSUP',
    'the server speaks protocol 1 and the caller 2; upgrade the older one',
  ]);
  expect(warnings).toEqual([{ code, reason }]);
});
