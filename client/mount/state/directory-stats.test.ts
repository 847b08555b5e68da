import { expect, test } from 'vitest';
import { HASH_END } from '../../../core/filesystem/shards.ts';
import { DirectoryStats } from './directory-stats.ts';

const shard = { id: 1, grant: Buffer.alloc(0), shard: 0, slot: 0 };
const directory = { ...shard, uid: 0, gid: 0, mode: 0o755, ctimeNs: 0n };

test.each([false, true])(
  'removing what another mount has just made never counts below zero (directory: %s)',
  async (isDirectory) => {
    const result = {
      entries: 0,
      subdirectories: 0,
      atimeNs: 0n,
      mtimeNs: 0n,
      ctimeNs: 0n,
      end: HASH_END,
    };
    const stats = new DirectoryStats({
      // The clock stands still, so the figures never get too old.
      cluster: {
        environment: { clock: { monotonicMs: () => 1 } },
        locateAll: () => [shard],
        read: async () => ({ result }),
      },
      delegations: { usable: undefined },
    });
    const figuresAfter = async (added: number) => {
      await stats.changing(
        shard,
        async () => {},
        () => ({ added, isDirectory, timeNs: 1n }),
      );
      const { size, nlink } = (await stats.total(directory)).attributes;
      return { size, nlink };
    };
    await figuresAfter(0);
    expect(await figuresAfter(1)).toEqual({ size: 1, nlink: isDirectory ? 3 : 2 });
    expect(await figuresAfter(-1)).toEqual({ size: 0, nlink: 2 });
    expect(await figuresAfter(-1)).toEqual({ size: 0, nlink: 2 });
  },
);
