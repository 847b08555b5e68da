import { z } from 'zod';
import { splitAddress } from '../address.ts';
import { messageOf } from '../errors.ts';
import { MAX_MEMBERS } from '../limits.ts';
import { parseSecretJson } from '../text.ts';
import { type Key, parseKey } from './keys.ts';
import { tlsIdentitySchema } from './tls.ts';

const textFor = (parse: (text: string) => unknown): z.ZodString =>
  z
    .string()
    .trim()
    .superRefine((text, context) => {
      try {
        parse(text);
      } catch (error) {
        context.addIssue(messageOf(error));
      }
    });

const connectionSchema = z.object({
  format: z.literal(1, 'must be the number 1, the only format that this release reads'),
  /** Any one of them is enough: it gives the tables, which name all servers. */
  servers: z.array(textFor(splitAddress)).min(1).max(MAX_MEMBERS),
  key: textFor(parseKey),
  /** With it, the client never makes a plain connection. */
  tls: tlsIdentitySchema.optional(),
});

/** The content of `connection.json`: all that a client needs to reach a cluster. */
export type ConnectionFile = z.infer<typeof connectionSchema>;

export function parseConnectionFile(text: string, fileName: string): ConnectionFile {
  return parseSecretJson(text, connectionSchema, `${fileName} is not a connection file`);
}

export function keyOf({ key, tls }: ConnectionFile): Key {
  return { ...parseKey(key), tls };
}
