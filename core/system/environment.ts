import { randomBytes } from 'node:crypto';
import * as net from 'node:net';
import { joinAddress, splitAddress } from '../address.ts';
import type {
  Clock,
  Environment,
  Listener,
  Socket,
  TlsIdentity,
  TlsSession,
} from '../environment.ts';
import { MAX_CONNECTIONS, MiB } from '../limits.ts';
import { connectTls, HANDSHAKE_MS, tlsServer } from '../security/tls.ts';

const TLS_FIRST_BYTE = 0x16;
/**
 * An empty frame. A server that offers TLS waits for the caller's first byte to see which it is.
 */
const PLAIN_GREETING = Buffer.alloc(4);
const LINGER_MS = 1000;

function adapt(socket: net.Socket, tls?: TlsSession): Socket {
  let reason = 'closed by the peer';
  socket.setNoDelay(true);
  socket.on('error', (error) => {
    reason = error.message;
  });
  return {
    tls,
    attach(receiver) {
      socket.on('data', receiver.data).resume();
      socket.once('close', () => receiver.closed(reason));
    },
    write(pieces) {
      if (pieces.length === 1) return void socket.write(pieces[0] as Buffer);
      socket.cork();
      for (const piece of pieces) socket.write(piece);
      socket.uncork();
    },
    unsentBytes: () => socket.writableLength,
    close() {
      if (!tls) return void socket.destroy();
      // TLS may still hold the last frame, which can be the reason for a refusal.
      socket.destroySoon();
      setTimeout(() => socket.destroy(), LINGER_MS).unref();
    },
  };
}

let readBuffer: Buffer | undefined;

function connect(address: string, identity?: TlsIdentity): Socket {
  if (identity) return adapt(...connectTls(splitAddress(address), identity));
  // Otherwise each 64 KiB gets a buffer and a callback of its own. Node offers this only to the
  // calling end.
  readBuffer ??= Buffer.allocUnsafeSlow(MiB);
  const callback = (length: number): boolean => plain.emit('data', readBuffer?.subarray(0, length));
  const plain: net.Socket = net.connect({
    ...splitAddress(address),
    onread: { buffer: readBuffer, callback },
  });
  const socket = adapt(plain);
  socket.write([PLAIN_GREETING]);
  return socket;
}

/** Leaves what has arrived to be read again. */
function onFirstByte(socket: net.Socket, run: (byte: number | undefined) => void): void {
  const timer = setTimeout(() => socket.destroy(), HANDSHAKE_MS).unref();
  socket.on('error', () => {});
  socket.once('readable', () => {
    clearTimeout(timer);
    const bytes: Buffer | null = socket.read();
    if (!bytes) return void socket.destroy();
    socket.unshift(bytes);
    run(bytes[0]);
  });
}

function listen(
  address: string,
  accept: (socket: Socket) => void,
  identities?: () => TlsIdentity[],
): Promise<Listener> {
  const { host, port } = splitAddress(address);
  // A handshake can end after the listener has closed.
  const admit = (socket: net.Socket, tls?: TlsSession): unknown =>
    server.listening ? accept(adapt(socket, tls)) : socket.destroy();
  let secure: { identities: TlsIdentity[]; server: net.Server } | undefined;
  const server: net.Server = net.createServer({ noDelay: true }, (socket) => {
    const offered = identities?.() ?? [];
    if (offered.length === 0) return admit(socket);
    if (secure?.identities !== offered)
      secure = { identities: offered, server: tlsServer(offered, admit) };
    const upgrader = secure.server;
    return onFirstByte(socket, (byte) =>
      byte === TLS_FIRST_BYTE ? upgrader.emit('connection', socket) : admit(socket),
    );
  });
  server.maxConnections = MAX_CONNECTIONS;
  return new Promise((resolve, reject) => {
    server.on('error', reject);
    server.listen({ host, port }, () => {
      const bound = server.address() as net.AddressInfo;
      resolve({ address: joinAddress(host, bound.port), close: () => server.close() });
    });
  });
}

const clock: Clock = {
  monotonicMs: () => performance.now(),
  wallMs: () => Date.now(),
  after(delayMs, run) {
    const timer = setTimeout(run, delayMs);
    return () => clearTimeout(timer);
  },
  soon: (run) => setImmediate(run),
};

export const systemEnvironment: Environment = {
  clock,
  network: { connect, listen },
  randomBytes,
};
