import 'reflect-metadata';
import { KeyObject, randomBytes, webcrypto } from 'node:crypto';
import * as x509 from '@peculiar/x509';
import type { TlsIdentity } from '../../../core/environment.ts';
import type { Certificates } from '../../../core/security/keyring.ts';
import { CERTIFICATE_LIFE_MS } from '../../plan/servers/rotation.ts';

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
/** For nodes whose clocks are behind ours. */
const BACKDATE_MS = 86_400_000;

const newKeys = (): Promise<webcrypto.CryptoKeyPair> =>
  webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);

/** The authority's own key is dropped, so nobody can ever add a certificate to these. */
export async function issueCertificates(wallMs: number): Promise<Certificates> {
  const notBefore = new Date(wallMs - BACKDATE_MS);
  const notAfter = new Date(wallMs + CERTIFICATE_LIFE_MS);
  const common = { notBefore, notAfter, signingAlgorithm: ALGORITHM };
  const keys = await newKeys();
  const root = await x509.X509CertificateGenerator.createSelfSigned({
    ...common,
    keys,
    name: `CN=DirPath authority ${randomBytes(8).toString('hex')}`,
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
    ],
  });
  const issue = async (name: string, usage: x509.ExtendedKeyUsage): Promise<TlsIdentity> => {
    const { publicKey, privateKey } = await newKeys();
    const certificate = await x509.X509CertificateGenerator.create({
      ...common,
      subject: `CN=DirPath ${name}`,
      issuer: root.subject,
      publicKey,
      signingKey: keys.privateKey,
      extensions: [
        new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
        new x509.ExtendedKeyUsageExtension([usage]),
      ],
    });
    return {
      authority: root.toString('pem'),
      certificate: certificate.toString('pem'),
      privateKey: String(KeyObject.from(privateKey).export({ type: 'pkcs8', format: 'pem' })),
    };
  };
  return {
    issued: true,
    server: await issue('server', x509.ExtendedKeyUsage.serverAuth),
    client: await issue('client', x509.ExtendedKeyUsage.clientAuth),
  };
}
