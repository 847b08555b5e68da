import { equal, ok } from 'node:assert/strict';
import { hasCode, messageOf } from '../../../core/errors.ts';
import { Delegate } from '../../support/delegate.ts';
import { hasLinuxCalls } from '../../support/linux-calls.ts';
import { readState, TreeProgram } from '../../support/tree-program.ts';
import type { Session } from '../cluster/cluster.ts';
import type { Actors, Probe } from './actors.ts';

const WRITERS = 3;
const SERVERS = /index|mds|osd/;
/** A session ends no sooner than this after its mount last answered from memory, by any clock. */
const EXPIRY_MS = 3500;

async function startWriter(actors: Actors, number: number, reader: Session) {
  const { random, cluster } = actors;
  const { scheduler } = cluster;
  const root = `/journal-${number}`;
  await reader.client.mkdir(root);
  const writer = await actors.connect(`writer-${number}`);
  const delegate = new Delegate(writer.cluster);
  const program = new TreeProgram(random);
  let answeredAt = 0;
  const unlessDead = (error: unknown): void => {
    if (writer.process.alive) throw error;
  };

  // A change that is sent too early then overtakes the one before it, which may never arrive.
  const cutOffOneServer = (): void => {
    const server = random.pick([...cluster.machines.keys()].filter((name) => SERVERS.test(name)));
    const own = writer.process.machine.name;
    const lift = cluster.network.obstruct({ applies: (from, to) => from === own && to === server });
    scheduler.after(random.between(50, 300), () => {
      if (random.chance(0.4)) {
        writer.process.kill();
        cluster.network.reset((at, from) => at === server && from === own);
      }
      lift();
    });
  };

  // What a mount does after it has lost changes is no longer in order with them, so this one ends.
  delegate.onLoss = ({ error }) => {
    const isExpiry = hasCode(error, 'ENOLCK') && scheduler.nowMs - answeredAt >= EXPIRY_MS;
    if (!isExpiry) scheduler.fail(new Error(`a living session lost changes: ${messageOf(error)}`));
    writer.process.kill();
  };

  actors.repeat(writer, 1200, async () => {
    if (random.chance(0.1)) scheduler.after(random.between(0, 200), () => writer.process.kill());
    if (random.chance(0.5)) scheduler.after(random.between(0, 100), cutOffOneServer);
    // Takes the delegation away in the midst of the steps.
    if (random.chance(0.2))
      scheduler.after(
        random.between(0, 150),
        () => void reader.client.listPage(root).catch(scheduler.fail),
      );
    for (let left = random.integer(8, 30); left > 0 && writer.process.alive; left--) {
      const step = program.next({ exchanges: hasLinuxCalls(writer.cluster) });
      scheduler.note(`writer-${number}`, `${step.kind} ${step.path} ${step.to ?? ''}`);
      await delegate.perform(root, step).catch(unlessDead);
      if (delegate.delegations.usable) answeredAt = scheduler.nowMs;
      if (random.chance(0.03)) {
        await delegate.delegations.flush()?.catch(unlessDead);
        if (writer.process.alive) program.synced();
      }
      if (random.chance(0.5)) await scheduler.sleep(random.between(0, 20));
    }
    if (!writer.process.alive || !random.chance(0.3)) return;
    const seen = await readState(reader.client, root).catch(messageOf);
    if (seen === program.state) return program.synced();
    // Only a loss excuses that, and the writer may not have heard of it yet.
    await delegate.delegations.giveAllBack();
    if (writer.process.alive) equal(seen, program.state, 'a reader missed acknowledged changes');
  });

  return async () => {
    const died = new Promise((resolve) => writer.process.onKill.add(resolve));
    if (writer.process.alive) await Promise.race([delegate.delegations.giveAllBack(), died]);
    const lost = program.stepsLostIn(await readState(reader.client, root));
    ok(lost === 0 || !writer.process.alive, `a journal that was stored lacks ${lost} steps`);
  };
}

/**
 * Writers change trees of their own through their journals, and die at random. Each must leave a
 * state that it passed through, no older than its last sync. A reader who looks into a tree
 * meanwhile must see every change that was acknowledged.
 */
export const journalOrder: Probe = async (actors) => {
  const reader = await actors.connect('reader');
  const checks: (() => Promise<void>)[] = [];
  for (let number = 0; number < WRITERS; number++)
    checks.push(await startWriter(actors, number, reader));
  return async () => {
    for (const check of checks) await check();
  };
};
