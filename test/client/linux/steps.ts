import { readFileSync } from 'node:fs';
import type { User } from '../../../client/index.ts';
import { processUser } from '../../../client/library/connect.ts';
import { CHUNK_BYTES, INLINE_BYTES } from '../../../core/limits.ts';
import { noise } from '../noise.ts';
import type { operations } from './operations.ts';
import type { Existing } from './scratch.ts';

export interface Step {
  user: User;
  name: keyof typeof operations;
  args: unknown[];
}

const self = processUser();
const others = [
  { uid: 61001, gid: 62001, groups: [] },
  { uid: 61002, gid: 62002, groups: [62001] },
  { uid: 61003, gid: 62002, groups: [62003] },
];
export const USERS: User[] = self.uid === 0 ? [self, ...others] : [self];

const isOn = (setting: string): boolean => {
  try {
    return readFileSync(`/proc/sys/fs/${setting}`, 'utf8').trim() !== '0';
  } catch {
    return false;
  }
};
/**
 * DirPath follows Linux with `protected_hardlinks` on and the other two off. Elsewhere, what they
 * govern is left out.
 */
export const LEFT_OUT = {
  linksByOthers: USERS.length > 1 && !isOn('protected_hardlinks'),
  sharedStickyDirectories:
    USERS.length > 1 && (isOn('protected_symlinks') || isOn('protected_regular')),
};

const GROUPS = [undefined, self.gid, 62001, 62002, 62003];
const NAMES = ['a', 'b', 'c', 'é'];
const OPEN_MODES = [
  0o777, 0o777, 0o777, 0o777, 0o775, 0o755, 0o666, 0o1777, 0o2777, 0o6777, 0o2767, 0o4777,
];
const SIZES = [0, 1, 100, 5000, INLINE_BYTES - 1, INLINE_BYTES, INLINE_BYTES + 1, 70_000];
const LARGE_SIZES = [CHUNK_BYTES - 1, CHUNK_BYTES, CHUNK_BYTES + 1, 2 * CHUNK_BYTES + 5];

/**
 * Gives the next step for the tree as it is. Most paths name something that exists, in some
 * roundabout way.
 */
export function stepSource(seed: number, root: string): (existing: Existing) => Step {
  const pool = noise(seed, 2 ** 20);
  let at = 0;
  const below = (limit: number): number => pool.readUInt32BE((4 * at++) % pool.length) % limit;
  const pick = <T>(choices: T[]): T => choices[below(choices.length)];
  const oneIn = (n: number): boolean => below(n) === 0;
  const mode = (): number => {
    const bits = oneIn(5) ? below(0o10000) : pick(OPEN_MODES);
    return LEFT_OUT.sharedStickyDirectories && bits & 0o022 ? bits & ~0o1000 : bits;
  };
  const size = (): number =>
    oneIn(12) ? pick(LARGE_SIZES) : oneIn(3) ? below(40_000) : pick(SIZES);
  const options = () => {
    const write = !oneIn(12);
    return {
      write,
      read: !write || oneIn(2),
      create: oneIn(3),
      exclusive: oneIn(12),
      truncate: write && oneIn(10),
      mode: mode(),
    };
  };

  return ({ file, directory, symlink }) => {
    const fresh = (): string => `${pick(directory)}/${pick(NAMES)}`;
    const among = (paths: string[]): string => (paths.length > 0 ? pick(paths) : fresh());
    const any = (): string => among([...file, ...directory.slice(1), ...symlink]);
    const spell = (path: string): string => {
      let spelled = oneIn(5) ? (oneIn(2) ? any() : among(symlink)) : path;
      while (oneIn(6))
        spelled += pick([
          '/',
          '/',
          '/.',
          '/..',
          `/${pick(NAMES)}`,
          `//${pick(NAMES)}`,
          `/../${pick(NAMES)}`,
        ]);
      return spelled;
    };
    const target = (): string =>
      pick([
        any(),
        any(),
        among(symlink),
        pick(NAMES),
        pick(NAMES),
        `../${pick(NAMES)}`,
        '.',
        '..',
      ]) + (oneIn(8) ? '/' : '');
    const [aFile, aDirectory] = [() => spell(among(file)), () => spell(among(directory.slice(1)))];
    const [aName, anything] = [() => spell(fresh()), () => spell(any())];
    const choices: [weight: number, Step['name'], () => unknown[]][] = [
      [5, 'mkdir', () => [aName(), mode()]],
      [1, 'mkdirWithParents', () => [`${any()}/${pick(NAMES)}/${pick(NAMES)}`, mode()]],
      [1, 'mkdir', () => [`${root}/${'n'.repeat(pick([255, 256]))}`, mode()]],
      [3, 'rmdir', () => [aDirectory()]],
      [3, 'unlink', () => [anything()]],
      [self.uid === 0 ? 1 : 0, 'removeTree', () => [any()]],
      [10, 'rename', () => [anything(), oneIn(2) ? aName() : anything()]],
      [4, 'link', () => [aFile(), aName()]],
      [4, 'symlink', () => [target(), aName()]],
      [1, 'readlink', () => [spell(among(symlink))]],
      [4, 'chmod', () => [anything(), mode()]],
      [
        4,
        'chown',
        () => [
          anything(),
          oneIn(2) ? undefined : pick([self, ...others]).uid,
          pick(GROUPS),
          oneIn(2),
        ],
      ],
      [6, 'setTimes', () => [anything(), below(1e9), below(1e9), oneIn(2)]],
      [4, 'stat', () => [anything(), oneIn(2)]],
      [1, 'list', () => [aDirectory()]],
      [3, 'listAttributes', () => [aDirectory()]],
      [3, 'readFile', () => [aFile()]],
      [5, 'writeFile', () => [aName(), below(1e9), size(), mode(), oneIn(4)]],
      [3, 'truncate', () => [aFile(), size()]],
      [3, 'read', () => [aFile(), size(), 1 + size()]],
      [8, 'write', () => [aFile(), options(), below(1e9), size(), size()]],
      [3, 'append', () => [aFile(), options(), below(1e9), size()]],
    ];
    const [, name, args] = pick(choices.flatMap((choice) => Array(choice[0]).fill(choice)));
    // A removal that fails halfway leaves different files on each side, so only root removes trees.
    const needsRoot = name === 'removeTree' || (name === 'link' && LEFT_OUT.linksByOthers);
    return { user: needsRoot ? self : pick(USERS), name, args: args() };
  };
}
