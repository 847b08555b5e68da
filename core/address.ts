import { DirPathError } from './errors.ts';

export function splitAddress(address: string): { host: string; port: number } {
  const match = /^(?:\[([^\]]+)\]|([^:]+)):(\d{1,5})$/.exec(address);
  const port = Number(match?.[3]);
  if (!match || port > 65_535)
    throw new DirPathError('EINVAL', `${JSON.stringify(address)} is not HOST:PORT`);
  return { host: match[1] ?? match[2] ?? '', port };
}

export function joinAddress(host: string, port: number): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}
