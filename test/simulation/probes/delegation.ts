import { equal, ok } from 'node:assert/strict';
import { hasCode } from '../../../core/errors.ts';
import { Delegate } from '../../support/delegate.ts';
import type { Probe } from './actors.ts';

const unless = (code: string) => (error: unknown) =>
  hasCode(error, code) ? undefined : Promise.reject(error);

/**
 * One client creates and unlinks in bursts, and so has directories delegated to it. A rival looks
 * at each result as soon as it is acknowledged, or races for the name. Only a session that has
 * expired may lose anything.
 */
export const delegatedBursts: Probe = async (actors) => {
  const { random, cluster } = actors;
  const [holder, rival] = await Promise.all([actors.connect('holder'), actors.connect('rival')]);
  const delegate = new Delegate(holder.cluster);
  const errors: unknown[] = [];
  delegate.onLoss = ({ error }) => errors.push(error);
  const known = new Map<string, { id: number; content: string | undefined }>();
  const directories: string[] = [];

  const look = async (path: string): Promise<void> => {
    const { id, content } = known.get(path) as { id: number; content: string | undefined };
    const seen = (await rival.client.readFile(path).catch(unless('ENOENT')))?.toString();
    if (seen !== content) await delegate.delegations.giveAllBack();
    if (!delegate.lost.has(id)) equal(seen, content, `${path} has ${seen}, and not ${content}`);
  };

  const create = async (directory: string, name: string, races: boolean): Promise<void> => {
    const path = `${directory}/${name}`;
    const compete = (): Promise<unknown> =>
      rival.client.writeFile(path, 'rival', { exclusive: true }).then(() => true);
    const [id, rivalWon] = await Promise.all([
      cluster.scheduler
        .sleep(random.between(0, races ? 4 : 0))
        .then(() => delegate.create(directory, name, path).catch(unless('EEXIST'))),
      races &&
        cluster.scheduler.sleep(random.between(0, 4)).then(() => compete().catch(unless('EEXIST'))),
    ]);
    if (id !== undefined && rivalWon) await delegate.delegations.giveAllBack();
    if (!delegate.lost.has(id as number))
      equal(id === undefined, rivalWon === true, `${path} has not one winner`);
    known.set(
      path,
      rivalWon
        ? { id: (await rival.client.stat(path)).id, content: 'rival' }
        : { id: id as number, content: path },
    );
  };

  const burst = async (): Promise<void> => {
    if (directories.length === 0 || random.chance(0.7)) {
      directories.push(`/delegated-${directories.length}`);
      await holder.client.mkdir(directories.at(-1) as string);
    }
    const directory = random.chance(0.7)
      ? (directories.at(-1) as string)
      : random.pick(directories);
    for (let left = random.integer(5, 14); left > 0; left--) {
      const present = [...known].filter(
        ([path, { content }]) => content && path.startsWith(`${directory}/`),
      );
      let path = `${directory}/n${known.size}`;
      if (present.length > 0 && random.chance(0.25)) {
        const [victim, file] = random.pick(present);
        path = victim;
        await delegate.unlink(directory, path.slice(directory.length + 1)).catch((error) => {
          if (!delegate.lost.has(file.id)) throw error;
        });
        file.content = undefined;
      } else await create(directory, `n${known.size}`, left < 4 && random.chance(0.2));
      if (left < 4 && random.chance(0.25)) await look(path);
      await cluster.scheduler.sleep(random.between(0, random.pick([0, 15])));
    }
    // Its entry moves, and its attributes stay: unlinking it then takes a transaction.
    const [moved, file] = random.pick([...known]);
    if (!file.content || delegate.lost.has(file.id) || !random.chance(0.5)) return;
    const to = `${random.pick(directories)}/n${known.size}`;
    await holder.client.rename(moved, to);
    known.set(to, { ...file });
    file.content = undefined;
  };
  // A change that waited for a lost batch fails.
  actors.repeat(holder, 1500, () =>
    burst().catch((error) => {
      if (errors.length === 0 || !hasCode(error, 'EIO')) throw error;
    }),
  );

  return async () => {
    await delegate.delegations.giveAllBack();
    for (const path of known.keys()) await look(path);
    ok(
      errors.every((error) => hasCode(error, 'ENOLCK')),
      'a living session lost changes',
    );
  };
};
