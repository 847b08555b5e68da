import { isDirectory, type Node } from './file-system.ts';
import { OK, type Operation, succeeds } from './operation.ts';
import {
  at,
  type Behaviour,
  type Instant,
  isFailure,
  lookUp,
  type Place,
  RESTART,
  walk,
} from './steps.ts';

/** All the names that a directory may have. Few, so that clients collide. */
export const NAMES = ['a', 'b', 'c', 'd'];

/** A node's number is also its mode, which lets `stat` tell nodes apart. */
export function mkdir(path: string, number: number): Operation {
  return {
    title: `mkdir ${path} as d${number}`,
    changes: true,
    perform: (client) => succeeds(client.mkdir(path, { mode: number })),
    *behave() {
      const place = yield* walk(path);
      return yield at(place, (now, taken) => {
        if (taken) return 'EEXIST';
        now.state = now.state
          .withContent(`d${number}`, '')
          .withName(place.directory, place.name, `d${number}`);
        return OK;
      });
    },
  };
}

function removalError({ state }: Instant, victim: Node, asDirectory: boolean): string | undefined {
  if (isDirectory(victim) !== asDirectory) return asDirectory ? 'ENOTDIR' : 'EISDIR';
  return state.isEmpty(victim) ? undefined : 'ENOTEMPTY';
}

export function remove(call: 'unlink' | 'rmdir', path: string): Operation {
  return {
    title: `${call} ${path}`,
    changes: true,
    perform: (client) => succeeds(client[call](path)),
    *behave() {
      const place = yield* walk(path);
      return yield at(place, (now, victim) => {
        const error = victim ? removalError(now, victim, call === 'rmdir') : 'ENOENT';
        if (!error) now.state = now.state.withName(place.directory, place.name, undefined);
        return error ?? OK;
      });
    },
  };
}

export function link(existing: string, path: string): Operation {
  return {
    title: `link ${existing} ${path}`,
    changes: true,
    perform: (client) => succeeds(client.link(existing, path)),
    *behave() {
      const source = yield* lookUp(existing);
      if (isFailure(source)) return source;
      const place = yield* walk(path);
      // Only whether the name is free is asked of the directory; if that has been removed, the
      // client starts over.
      return yield at(place, (now, taken) => {
        if (taken) return 'EEXIST';
        if (isDirectory(source)) return 'EPERM';
        if (!now.state.isNamed(source)) return RESTART;
        now.state = now.state.withName(place.directory, place.name, source);
        return OK;
      });
    },
  };
}

/** Undefined if one of the directories has been removed. */
export function entriesAt(
  { state }: Instant,
  ...places: Place[]
): (Node | undefined)[] | undefined {
  if (places.some(({ directory }) => state.content(directory) === undefined)) return undefined;
  return places.map(({ directory, name }) => state.child(directory, name));
}

export function move(now: Instant, from: Place, to: Place, replace: boolean): string {
  const { state } = now;
  const entries = entriesAt(now, from, to);
  if (!entries) return RESTART;
  const [source, target] = entries;
  if (!source) return 'ENOENT';
  if (target && !replace) return 'EEXIST';
  if (state.isWithin(to.directory, source)) return 'EINVAL';
  if (target && state.isWithin(from.directory, target)) return 'ENOTEMPTY';
  if (target === source) return OK;
  const error = target && removalError(now, target, isDirectory(source));
  if (!error)
    now.state = state
      .withName(to.directory, to.name, source)
      .withName(from.directory, from.name, undefined);
  return error ?? OK;
}

/** The place of a path's last name, or the error on the way there. */
export function* reach(place: Place): Behaviour<Place | string> {
  return place.last ? place : yield at(place, () => RESTART);
}

export function rename(fromPath: string, toPath: string, replace: boolean): Operation {
  return {
    title: `rename ${fromPath} ${toPath}${replace ? '' : ' unless it exists'}`,
    changes: true,
    perform: (client) => succeeds(client.rename(fromPath, toPath, { replace })),
    *behave() {
      // The two paths are resolved side by side: the source before, amid or after the steps of the
      // target.
      const order = yield 3;
      let from = order === '0' ? yield* reach(yield* walk(fromPath)) : undefined;
      if (typeof from === 'string') return from;
      const walked = yield* walk(toPath);
      if (order === '1') from = yield* reach(yield* walk(fromPath));
      const to = yield* reach(walked);
      const source = from ?? (yield* reach(yield* walk(fromPath)));
      if (typeof source === 'string') return source;
      return typeof to === 'string' ? to : yield (now) => move(now, source, to, replace);
    },
  };
}

/**
 * As with readdir, each name is shown as it was at some instant of the call, but not all at the
 * same one.
 */
export function list(path: string): Operation {
  const show = (name: string, directory: boolean): string => (directory ? `${name}/` : name);
  return {
    title: `list ${path}/`,
    changes: false,
    async perform(client) {
      const shown: string[] = [];
      // Longer names are those of the probes.
      for await (const { name, type } of client.list(path || '/'))
        if (name.length === 1) shown.push(show(String(name), type === 'directory'));
      return `has ${shown.sort()}`;
    },
    *behave(outcome = '') {
      const directory = yield* lookUp(path);
      if (!isDirectory(directory)) return isFailure(directory) ? directory : 'ENOTDIR';
      if (!outcome.startsWith('has '))
        return yield ({ state }) => (state.content(directory) === undefined ? 'ENOENT' : RESTART);
      const shown = outcome.slice('has '.length).split(',').filter(Boolean);
      if (shown.length !== NAMES.filter((name) => shown.some((entry) => entry[0] === name)).length)
        return RESTART;
      for (let unexplained = NAMES.join(''); unexplained !== ''; ) {
        const names = unexplained.split('');
        unexplained = yield ({ state }) => {
          const rest = names.filter((name) => {
            const node = state.child(directory, name);
            return (
              shown.find((entry) => entry[0] === name) !== (node && show(name, isDirectory(node)))
            );
          });
          return rest.length < names.length && state.content(directory) !== undefined
            ? rest.join('')
            : RESTART;
        };
        if (unexplained === RESTART) return RESTART;
      }
      return outcome;
    },
  };
}
