import { equal, ok } from 'node:assert/strict';
import { LEASE_MS } from '../../../node/replica/leases/timing.ts';
import type { Session } from '../cluster/cluster.ts';
import { bytesOf, cellsOf } from '../model/cells.ts';
import type { Probe } from './actors.ts';

const PATH = '/register';

/** Each version replaces the chunk of the one before. */
const contentOf = (version: number): Buffer => bytesOf(String.fromCharCode(version).repeat(5));

/**
 * For the settings that give up linearizability. One client raises a file's content and mode; it
 * sees its own writes at once, and others see them within the bound. Stale readers never hide a
 * change of permissions.
 */
export const boundedStaleness: Probe = async (actors) => {
  const { scheduler, shape } = actors.cluster;
  const ofCaches = shape.spec.consistency === 'timeout' ? LEASE_MS : 0;
  const ofContent = Math.max(ofCaches, shape.spec.balancer?.readers.stalenessMs ?? 0);
  const [writer, observer] = await Promise.all([
    actors.connect('writer'),
    actors.connect('observer'),
  ]);
  await writer.client.writeFile(PATH, contentOf(0), { mode: 0 });
  const handle = await writer.client.open(PATH, { write: true });

  const lateReads: Promise<void>[] = [];
  const registers = [
    {
      name: 'content',
      boundMs: ofContent,
      write: (version: number) => handle.write(0, contentOf(version)),
      read: async ({ client }: Session) => cellsOf(await client.readFile(PATH)).charCodeAt(0),
    },
    {
      name: 'mode',
      boundMs: ofCaches,
      write: (version: number) => writer.client.chmod(PATH, version),
      read: async ({ client }: Session) => (await client.stat(PATH)).mode,
    },
  ];
  for (const { name, boundMs, write, read } of registers) {
    const acknowledgedAtMs: number[] = [];
    const observe = async (): Promise<void> => {
      const due = acknowledgedAtMs.filter((atMs) => atMs + boundMs <= scheduler.nowMs).length;
      const seen = await read(observer);
      ok(
        seen >= due,
        `the ${name} is read as version ${seen}, though ${due} was written over ${boundMs} ms before`,
      );
    };
    actors.repeat(observer, 400, observe);
    actors.repeat(writer, 2000, async () => {
      if (actors.random.chance(0.5)) return;
      await write(acknowledgedAtMs.length + 1);
      acknowledgedAtMs.push(scheduler.nowMs);
      lateReads.push(scheduler.sleep(boundMs).then(observe).catch(scheduler.fail));
      equal(
        await read(writer),
        acknowledgedAtMs.length,
        `a client does not see its own change of the ${name}`,
      );
    });
  }
  // The last checks let minutes pass while everything stands still, which would time these out.
  return async () => void (await Promise.all(lateReads));
};
