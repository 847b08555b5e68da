import { constants, createHash, X509Certificate } from 'node:crypto';
import type { Duplex } from 'node:stream';
import * as tls from 'node:tls';
import { z } from 'zod';
import type { TlsIdentity, TlsSession } from '../environment.ts';
import { hasCode, invariant, messageOf } from '../errors.ts';

const MAX_ISSUERS = 12;
export const HANDSHAKE_MS = 8000;
/** What OpenSSL makes of a frame where it expects a record. */
const NOT_TLS = ['ERR_SSL_WRONG_VERSION_NUMBER', 'ERR_SSL_PACKET_LENGTH_TOO_LONG'];

const contexts = new WeakMap<TlsIdentity, tls.SecureContext>();

function optionsOf({ authority, certificate, privateKey }: TlsIdentity): tls.SecureContextOptions {
  // Without tickets no session is resumed, so every connection shows a certificate.
  const secureOptions = constants.SSL_OP_NO_TICKET;
  return {
    ca: authority,
    cert: certificate,
    key: privateKey,
    minVersion: 'TLSv1.3',
    secureOptions,
  };
}

function contextOf(identity: TlsIdentity): tls.SecureContext {
  if (!contexts.has(identity)) contexts.set(identity, tls.createSecureContext(optionsOf(identity)));
  return contexts.get(identity) as tls.SecureContext;
}

/** Never empty: OpenSSL would then trust the public authorities. */
const pem = z.string().min(1).max(65_536);

export const tlsIdentitySchema = z
  .object({ authority: pem, certificate: pem, privateKey: pem })
  .superRefine((identity, context) => {
    try {
      new X509Certificate(identity.authority);
      contextOf(identity);
    } catch (error) {
      context.addIssue(
        `is not an authority, a certificate and its key in PEM (${messageOf(error)})`,
      );
    }
  });

/** A caller gives this as the server's name, and so gets the certificate that it can check. */
export function authorityName({ authority }: TlsIdentity): string {
  return `${createHash('sha256').update(authority).digest('hex').slice(0, 32)}.dirpath`;
}

/**
 * When it, or a certificate that it rests on, ends. `authority` is that of the end which checks it.
 */
export function expiryMsOf({ certificate }: TlsIdentity, authority = ''): number {
  const blocks =
    (certificate + authority).match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ??
    [];
  const [leaf, ...issuers] = blocks.map((block) => new X509Certificate(block));
  const endOf = (held: X509Certificate, others: X509Certificate[]): number => {
    const ends = others.flatMap((issuer, at) =>
      held.checkIssued(issuer) ? endOf(issuer, others.slice(at + 1)) : [],
    );
    return Math.min(
      Date.parse(held.validTo),
      ends.length > 0 ? Math.max(...ends) : Number.POSITIVE_INFINITY,
    );
  };
  return endOf(leaf as X509Certificate, issuers.slice(0, MAX_ISSUERS));
}

function sessionOf(socket: tls.TLSSocket, authority: string, peer: string): TlsSession {
  return {
    authority,
    binding: socket.exportKeyingMaterial(32, 'EXPORTER-Channel-Binding', Buffer.alloc(0)),
    fault: socket.authorized
      ? undefined
      : `the ${peer}'s certificate is not trusted (${socket.authorizationError})`,
  };
}

// Neither end lets OpenSSL drop an untrusted peer, which would look like a cut and be retried. Each
// gets a session with a fault, and the wire's handshake refuses it with that reason before any
// login.

/** The session is filled in before the socket gives any data. */
export function connectTls(
  to: { host: string; port: number } | { socket: Duplex },
  identity: TlsIdentity,
): [tls.TLSSocket, TlsSession] {
  const servername = authorityName(identity);
  const socket = tls.connect({
    ...to,
    servername,
    secureContext: contextOf(identity),
    rejectUnauthorized: false,
    // Servers have addresses and no names. The challenge says which member this is, and the key's
    // proof covers it.
    checkServerIdentity: () => undefined,
  });
  const session: TlsSession = { authority: servername, binding: Buffer.alloc(0) };
  socket.once('secureConnect', () =>
    Object.assign(session, sessionOf(socket, servername, 'server')),
  );
  socket.on('error', (error) => {
    if (session.binding.length === 0 && hasCode(error, ...NOT_TLS))
      session.fault = 'the server does not use TLS';
  });
  return [socket, session];
}

/**
 * Takes connections as `connection` events. Of identities with one authority, the first is used.
 */
export function tlsServer(
  identities: TlsIdentity[],
  accept: (socket: tls.TLSSocket, session: TlsSession) => void,
): tls.Server {
  const [first] = identities;
  invariant(first, 'a TLS server has a certificate');
  const byName = new Map(
    identities.toReversed().map((identity) => [authorityName(identity), identity]),
  );
  const identityFor = (name: unknown): TlsIdentity => byName.get(String(name)) ?? first;
  const server = tls.createServer({
    ...optionsOf(first),
    requestCert: true,
    rejectUnauthorized: false,
    handshakeTimeout: HANDSHAKE_MS,
    SNICallback: (name, use) => use(null, contextOf(identityFor(name))),
  });
  server.on('tlsClientError', (_, socket) => socket.destroy());
  server.on('secureConnection', (socket: tls.TLSSocket & { servername?: unknown }) => {
    if (!socket.destroyed)
      accept(socket, sessionOf(socket, authorityName(identityFor(socket.servername)), 'caller'));
  });
  return server;
}
