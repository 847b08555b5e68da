import { z } from 'zod';

const secretName = z
  .string()
  .max(253)
  .regex(/^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$/, 'must be the name of a Secret');

const CLIENT_SECRET_RULE = 'needs secretName';

export const securitySchema = z
  .strictObject({
    tls: z
      .strictObject({
        enabled: z
          .boolean()
          .optional()
          .describe('The default is true, except in local mode without a secretName.'),
        secretName: secretName
          .optional()
          .describe(
            "A Secret with the servers' tls.crt, tls.key and ca.crt. Without it, the operator issues them.",
          ),
        clientSecretName: secretName
          .optional()
          .describe(
            'The same for callers. It is copied into every connection file. The default is secretName.',
          ),
      })
      .refine((tls) => !tls.clientSecretName || tls.secretName, {
        path: ['clientSecretName'],
        message: CLIENT_SECRET_RULE,
      })
      .prefault({})
      .meta({
        description:
          'Mutual TLS between servers, the operator and clients. It can be changed at any time.',
        rules: [
          {
            rule: '!has(self.clientSecretName) || has(self.secretName)',
            fieldPath: '.clientSecretName',
            message: CLIENT_SECRET_RULE,
          },
        ],
      }),
    rotatedAt: z
      .string()
      .max(64)
      .optional()
      .describe(
        'Change this text to replace the cluster key, and the certificates that the operator issued.',
      ),
    overlapSeconds: z
      .int()
      .min(0)
      .max(365 * 86_400)
      .default(86_400)
      .describe(
        'For how long servers still accept what has been replaced, so that clients can get the new.',
      ),
  })
  .prefault({})
  .describe('Encryption, and the rotation of keys.');

export type SecuritySpec = z.infer<typeof securitySchema>;
