import { deepEqual, equal } from 'node:assert/strict';
import { Delegate } from '../../support/delegate.ts';
import type { Probe } from './actors.ts';

const MAX_ROUNDS = 6;

/**
 * A mount removes one file of a directory, and so gets the details of the other. A client that had
 * found that one earlier then changes it, or gives it a name elsewhere. Once that has returned, the
 * mount must not answer from the old details.
 */
export const staleDetails: Probe = async (actors) => {
  const { random } = actors;
  const [holder, other] = await Promise.all([
    actors.connect('remover'),
    actors.connect('outsider'),
  ]);
  const delegate = new Delegate(holder.cluster);
  const outsider = new Delegate(other.cluster, { enabled: false });
  await other.client.mkdir('/details/elsewhere', { recursive: true });
  let rounds = 0;
  actors.repeat(holder, 1200, async () => {
    if (++rounds > MAX_ROUNDS) return;
    const directory = `/details/${rounds}`;
    await outsider.perform('', { kind: 'mkdir', path: directory, mode: 0o755 });
    for (const name of ['gone', 'kept']) await outsider.create(directory, name);
    const file = await outsider.find(`${directory}/kept`);
    await delegate.unlink(directory, 'gone').catch((error) => equal(error.code, 'EIO'));
    await actors.workload.stirred(random.pick([1, 500]));
    const expected = { mode: 0o644, nlink: 1 };
    if (random.chance(0.5)) {
      expected.mode = 0o600;
      await outsider.setMode(file, expected.mode);
    } else {
      expected.nlink = 2;
      await outsider.linkOnServers(file, `/details/elsewhere/${rounds}`);
    }
    const known = delegate.delegations.usable?.tree.detailed(file.id)?.attributes;
    if (known) deepEqual({ mode: known.mode, nlink: known.nlink }, expected, 'details are stale');
  });
  return () => delegate.delegations.giveAllBack();
};
