// Runs in the engine's network namespace. Its parent sends it a socket that listens on the
// machine's loopback, and it carries each connection to the same port in its own namespace.
import { type AddressInfo, connect, type Server } from 'node:net';

process.once('message', (_message, handle) => {
  const server = handle as Server;
  const { port } = server.address() as AddressInfo;
  server.on('connection', (outer) => {
    const inner = connect({ host: '127.0.0.1', port, noDelay: true });
    outer.setNoDelay().on('error', () => inner.destroy());
    inner.on('error', () => outer.destroy());
    outer.pipe(inner).pipe(outer);
  });
  process.send?.('listening');
});
