import type { Cluster } from '../../../client/cluster/cluster.ts';
import * as calls from '../../support/linux-calls.ts';
import { bytesOf, showCells } from './cells.ts';
import { create } from './file-operations.ts';
import { entriesAt, move, reach } from './name-operations.ts';
import { OK, type Operation, succeeds } from './operation.ts';
import { type Behaviour, type Instant, type Place, RESTART, walk } from './steps.ts';

/** The client's tables have too low a feature level, so it has made no call. */
const NOT_YET = 'ELEVEL';

function fromLevel(
  title: string,
  call: (cluster: Cluster) => Promise<unknown>,
  behave: Operation['behave'],
): Operation {
  return {
    title,
    changes: true,
    perform: async (_, cluster) =>
      calls.hasLinuxCalls(cluster) ? succeeds(call(cluster)) : NOT_YET,
    *behave(outcome) {
      return outcome === NOT_YET ? yield () => NOT_YET : yield* behave(outcome);
    },
  };
}

function* onBoth(
  fromPath: string,
  toPath: string,
  act: (now: Instant, from: Place, to: Place) => string,
): Behaviour {
  const from = yield* reach(yield* walk(fromPath));
  if (typeof from === 'string') return from;
  const to = yield* reach(yield* walk(toPath));
  return typeof to === 'string' ? to : yield (now) => act(now, from, to);
}

export function exchange(fromPath: string, toPath: string): Operation {
  const swap = (now: Instant, from: Place, to: Place): string => {
    const { state } = now;
    const entries = entriesAt(now, from, to);
    if (!entries) return RESTART;
    const [source, target] = entries;
    if (!(source && target)) return 'ENOENT';
    if (state.isWithin(to.directory, source) || state.isWithin(from.directory, target))
      return 'EINVAL';
    now.state = state.withSwapped(from, to);
    return OK;
  };
  return fromLevel(
    `exchange ${fromPath} ${toPath}`,
    (cluster) => calls.exchange(cluster, fromPath, toPath),
    () => onBoth(fromPath, toPath, swap),
  );
}

export function whiteOut(
  fromPath: string,
  toPath: string,
  number: number,
  replace: boolean,
): Operation {
  const moveAndHide = (now: Instant, from: Place, to: Place): string => {
    const before = now.state;
    const outcome = move(now, from, to, replace);
    if (now.state !== before)
      now.state = now.state
        .withContent(`w${number}`, '')
        .withName(from.directory, from.name, `w${number}`);
    return outcome;
  };
  return fromLevel(
    `rename ${fromPath} ${toPath}${replace ? '' : ' unless it exists'}, leaving w${number}`,
    (cluster) => calls.renameLeavingWhiteout(cluster, fromPath, toPath, { replace, mode: number }),
    () => onBoth(fromPath, toPath, moveAndHide),
  );
}

/**
 * To others it is an exclusive create, with contents of any size. The file is made in the root, so
 * that its home is mostly another slot than that of its name.
 */
export function publish(path: string, number: number, cells: string): Operation {
  return fromLevel(
    `link an unnamed f${number} ${showCells(cells)} as ${path}`,
    (cluster) => calls.publish(cluster, path, bytesOf(cells), { mode: number, beside: '/a' }),
    create(path, number, cells).behave,
  );
}
