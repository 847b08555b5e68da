import { randomBytes } from 'node:crypto';
import { open, readdir, rm } from 'node:fs/promises';
import * as net from 'node:net';
import { DirPathError, hasCode } from '../errors.ts';

const LOCK_NAME = /^lock-[0-9a-f]{8}$/;

function isHeld(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = net.connect(path, () => {
      socket.destroy();
      resolve(true);
    });
    socket.on('error', (error) => resolve(!hasCode(error, 'ECONNREFUSED', 'ENOENT')));
  });
}

/**
 * Takes a directory for this process until the returned function is called or the process ends,
 * however it ends. Node has no `flock`, and a pid means nothing across containers, so the lock is a
 * listening Unix socket. Each contender listens first and looks for others second: two that race
 * may both be refused, but never both admitted.
 */
export async function lockDirectory(directory: string): Promise<() => Promise<void>> {
  const handle = await open(directory, 'r');
  // A socket's path is limited to about 100 bytes.
  const base = process.platform === 'linux' ? `/proc/self/fd/${handle.fd}` : directory;
  const own = `lock-${randomBytes(4).toString('hex')}`;
  const server = net.createServer((socket) => socket.destroy()).unref();
  const release = async (): Promise<void> => {
    await new Promise((resolve) => server.close(resolve));
    await handle.close();
  };
  try {
    await new Promise<void>((resolve, reject) =>
      server.on('error', reject).listen(`${base}/${own}`, resolve),
    );
    for (const name of await readdir(directory)) {
      if (name === own || !LOCK_NAME.test(name)) continue;
      if (await isHeld(`${base}/${name}`)) {
        throw new DirPathError(
          'EBUSY',
          `${directory} is in use by another process; stop it or choose another directory`,
        );
      }
      await rm(`${base}/${name}`, { force: true });
    }
  } catch (error) {
    await release();
    throw error;
  }
  return release;
}
