import { once } from 'node:events';
import { openSync, readdirSync, readlinkSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { createServer, Socket, type SocketConstructorOpts } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { invariant } from '../../../core/errors.ts';
import { newPipe, type Pipe, sendDescriptor } from './pipes.ts';
import { runProgram } from './programs.ts';

/** Never closed: that would close the descriptors that came over them. */
const channels: Socket[] = [];

const socketOn = (handle: Pipe): Socket =>
  new Socket({ handle, manualStart: true } as SocketConstructorOpts);

function fuseDescriptors(): number[] {
  const isFuse = (fd: string): boolean => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`) === '/dev/fuse';
    } catch {
      return false;
    }
  };
  return readdirSync('/proc/self/fd').filter(isFuse).map(Number);
}

async function openChannel(): Promise<{ sender: Pipe; receiver: Socket }> {
  const directory = await mkdtemp(join(tmpdir(), 'dirpath-'));
  const server = createServer({ pauseOnConnect: true }).listen(join(directory, 'socket'));
  try {
    await once(server, 'listening');
    const sender = newPipe('IPC');
    const sending = socketOn(sender).connect(join(directory, 'socket'));
    const [[accepted]] = await Promise.all([once(server, 'connection'), once(sending, 'connect')]);
    const receiver = socketOn(newPipe('IPC', accepted._handle.fd));
    channels.push(sending.unref(), accepted.unref(), receiver);
    return { sender, receiver };
  } finally {
    server.close();
    await rm(directory, { recursive: true, force: true });
  }
}

/**
 * Mounts through the setuid `fusermount3`, which sends the open /dev/fuse back over a socket.
 *
 * Node aborts when the first descriptor in a pipe's queue is a device, but leaves one of a kind
 * that it does not know where it is. So a directory is sent ahead. The device then stays queued
 * behind it, open in this process.
 */
export async function mountAsUser(directory: string, options: string[]): Promise<number> {
  const { sender, receiver } = await openChannel();
  try {
    const before = fuseDescriptors();
    sendDescriptor(sender, openSync('/proc/self', 'r'));
    await once(receiver, 'data');
    const all = [...options, 'fsname=dirpath', 'subtype=dirpath'].join();
    await Promise.all([
      once(receiver, 'data'),
      runProgram('fusermount3', ['-o', all, '--', directory], sender.fd),
    ]);
    const fd = fuseDescriptors().find((candidate) => !before.includes(candidate));
    invariant(fd !== undefined, 'fusermount3 sends a descriptor');
    return fd;
  } finally {
    receiver.unref();
  }
}
