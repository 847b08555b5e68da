import { randomBytes } from 'node:crypto';
import { rootWalker } from '../../client/archive/directory-ref.ts';
import type { Cluster } from '../../client/cluster/cluster.ts';
import { parsePath } from '../../client/files/paths.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { makeNode } from '../../core/protocol/mds-operations.ts';
import { SPECIAL_TYPES } from '../../core/protocol/values.ts';
import { setQuota } from '../../core/protocol/volume-operations.ts';
import { setXattr } from '../../core/protocol/xattr-operations.ts';
import { putAcl } from '../support/acls.ts';
import { asRoot } from './tree.ts';

/** One of everything that a file system can hold. */
export async function plantSpecimens(cluster: Cluster, crowd = 1100): Promise<void> {
  const [fs, walker] = [asRoot(cluster), rootWalker(cluster).exact];
  const at = (name: string) => Buffer.from(`/specimens/${name}`, 'latin1');
  for (const name of ['empty directory', 'crowd', 'a/b/c'])
    await fs.mkdir(at(name), { recursive: true });
  await forEachParallel(Array(crowd).keys(), 64, (number) =>
    fs.writeFile(at(`crowd/${number}`), `${number}`),
  );
  for (const name of ['\xff\xfe\n\x01', 'x'.repeat(255), '-']) await fs.writeFile(at(name), name);
  await fs.writeFile(at('empty'), '');
  await fs.writeFile(at('large'), randomBytes(9 * 2 ** 20 + 1));

  const sparse = await fs.open(at('sparse'), { write: true, create: true });
  for (const offset of [100, 2 ** 39]) await sparse.write(offset, randomBytes(3000));
  await sparse.truncate(2 ** 40);
  // Extents lie over the middle of its inline bytes.
  const layered = await fs.open(at('layered'), { write: true, create: true });
  await layered.write(0, randomBytes(16_000));
  await layered.write(15_000, randomBytes(50_000));
  await layered.write(15_500, randomBytes(100));
  await Promise.all([sparse.close(), layered.close()]);

  await fs.symlink(Buffer.from('../\xff/nowhere', 'latin1'), at('symlink'));
  for (const name of ['large', 'symlink'])
    for (const place of ['a', 'a/b/c']) await fs.link(at(name), at(`${place}/${name}`));
  const parent = await walker.directory(parsePath('/specimens'));
  for (const type of SPECIAL_TYPES) {
    const [name, device] = [Buffer.from(type), type.endsWith('Device') ? 0x0103 : 0];
    await cluster.call(makeNode, {
      directory: cluster.locate(parent, name),
      name,
      node: { type, mode: 0o640, device },
    });
  }
  for (const [name, kind] of [
    ['large', 'file'],
    ['a', 'directory'],
    ['..', 'directory'],
  ] as const) {
    const { id, grant } = await walker.node(parsePath(at(name)), false);
    for (const [key, value] of [
      ['user.\xff', randomBytes(300)],
      ['trusted.empty', Buffer.alloc(0)],
      ['system.posix_acl_access', Buffer.from('no list')],
    ] as const)
      await cluster.call(setXattr[kind], {
        node: { id, grant },
        name: Buffer.from(key, 'latin1'),
        value,
      });
  }
  for (const name of ['large', 'symlink', 'a', 'fifo']) {
    await fs.chown(at(name), { uid: 4_000_000_000, gid: 77 }, { followLink: false });
    await fs.setTimes(
      at(name),
      { atimeNs: -5n, mtimeNs: 1_234_567_890_123_456_789n },
      { followLink: false },
    );
  }
  for (const name of ['large', 'a', 'fifo'])
    await putAcl(cluster, `/specimens/${name}`, 'access', 'u::6,u:1000:7,g::0,g:50:4,m::6,o::0');
  await putAcl(cluster, '/specimens/a', 'default', 'u::7,u:1001:5,g::0,m::7,o::0');
  await putAcl(cluster, '/specimens/empty directory', 'default', 'u::7,g::5,o::0');
  await fs.chmod(at('large'), 0o6755);
  await fs.chmod(at('a'), 0o3000);

  await fs.mkdir('/volume/');
  const { id } = await fs.stat('/volume');
  await cluster.call(setQuota, { directory: id, limitBytes: 2 ** 30 });
  await fs.mkdir('/volume/below');
  await fs.writeFile('/volume/below/over the limit', randomBytes(50_000));
  await cluster.call(setQuota, { directory: id, limitBytes: 10 });
}
