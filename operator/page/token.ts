import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';

/** Long enough that guessing needs no limit, and safe in a URL and a header. */
export const TOKEN_PATTERN = /^[\w-]{32,256}$/;

export function generateToken(): string {
  return randomBytes(24).toString('hex');
}

const digestOf = (text: string): Buffer => createHash('sha256').update(text).digest();

/** Takes a request's Authorization header. While there is no token, nobody gets in. */
export function isAuthorized(header: string | undefined, token: string | undefined): boolean {
  const given = /^Bearer (.+)$/i.exec(header ?? '')?.[1];
  return (
    given !== undefined && token !== undefined && timingSafeEqual(digestOf(given), digestOf(token))
  );
}
