import 'reflect-metadata';
import { KeyObject, webcrypto } from 'node:crypto';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import * as x509 from '@peculiar/x509';

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };

/**
 * Writes a TLS Secret that never expires. Those that the operator issues last five years, and
 * OpenSSL checks them by the real date.
 */
export async function writeLastingSecret(folder: string): Promise<void> {
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  const certificate = await x509.X509CertificateGenerator.createSelfSigned({
    keys,
    name: 'CN=DirPath test fixture',
    notBefore: new Date('2000-01-01'),
    notAfter: new Date('9999-01-01'),
    signingAlgorithm: ALGORITHM,
    extensions: [new x509.BasicConstraintsExtension(true, 0, true)],
  });
  const privateKey = KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' });
  await mkdir(folder, { recursive: true });
  await writeFile(join(folder, 'ca.crt'), certificate.toString('pem'));
  await writeFile(join(folder, 'tls.crt'), certificate.toString('pem'));
  await writeFile(join(folder, 'tls.key'), privateKey);
}
