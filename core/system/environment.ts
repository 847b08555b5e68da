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

/** Otherwise each 64 KiB, or each record of TLS, gets a buffer of its own. */
function readingIntoOneBuffer(socket: () => net.Socket): { onread: net.OnReadOpts } {
  readBuffer ??= Buffer.allocUnsafeSlow(MiB);
  const buffer = readBuffer;
  const callback = (length: number): boolean => socket().emit('data', buffer.subarray(0, length));
  return { onread: { buffer, callback } };
}

/**
 * Node takes `onread` only as it makes a socket, and a server passes none. So the accepted one hands
 * its connection on, and lives on only to be counted among the server's.
 */
function rewrap(accepted: net.Socket): net.Socket {
  const holder = accepted as unknown as { _handle: unknown };
  const options = { handle: holder._handle, ...readingIntoOneBuffer(() => socket) };
  holder._handle = null;
  const socket: net.Socket = new net.Socket(options as net.SocketConstructorOpts);
  return socket.once('close', () => accepted.destroy());
}

function connect(address: string, identity?: TlsIdentity): Socket {
  const options = { ...splitAddress(address), ...readingIntoOneBuffer((): net.Socket => made) };
  const [made, session]: [net.Socket, TlsSession?] = identity
    ? connectTls(options, identity)
    : [net.connect(options)];
  const socket = adapt(made, session);
  if (session) return socket;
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
  const server: net.Server = net.createServer({ noDelay: true, pauseOnConnect: true }, (socket) => {
    const offered = identities?.() ?? [];
    if (offered.length === 0) return admit(rewrap(socket));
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
