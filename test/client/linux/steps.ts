import { readFileSync } from 'node:fs';
import type { User } from '../../../client/index.ts';
import { processUser } from '../../../client/library/connect.ts';
import { CHUNK_BYTES, INLINE_BYTES } from '../../../core/limits.ts';
import { findProgram } from '../../mount/programs.ts';
import { noise } from '../noise.ts';
import type { File, operations } from './operations.ts';
import type { Existing } from './scratch.ts';

export interface Step {
  user: User;
  /** By default 0. */
  umask?: number;
  name: keyof typeof operations;
  args: unknown[];
}

export type SubjectKind = 'library' | 'mount';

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
 * govern is left out. Node cannot set ACLs.
 */
export const LEFT_OUT = {
  linksByOthers: USERS.length > 1 && !isOn('protected_hardlinks'),
  sharedStickyDirectories:
    USERS.length > 1 && (isOn('protected_symlinks') || isOn('protected_regular')),
  acls: !findProgram('python3'),
};

const GROUPS = [undefined, self.gid, 62001, 62002, 62003];
const NAMES = ['a', 'b', 'c', 'é'];
const OPEN_MODES = [
  0o777, 0o777, 0o777, 0o777, 0o775, 0o755, 0o666, 0o1777, 0o2777, 0o6777, 0o2767, 0o4777,
];
const SIZES = [0, 1, 100, 5000, INLINE_BYTES - 1, INLINE_BYTES, INLINE_BYTES + 1, 70_000];
const LARGE_SIZES = [CHUNK_BYTES - 1, CHUNK_BYTES, CHUNK_BYTES + 1, 2 * CHUNK_BYTES + 5];
const UMASKS = [0, 0, 0, 0, 0o002, 0o002, 0o022, 0o027, 0o077];
const XATTRS = ['user.a', 'user.a', 'user.b', 'trusted.a'];
const FALLOCATE_MODES = ['plain', 'keep-size', 'punch-hole', 'zero-range', 'zero-range-keep-size'];
const RENAME_FLAGS = [
  'noreplace',
  'noreplace',
  'exchange',
  'exchange',
  'whiteout',
  'whiteout-noreplace',
];
const NAMED_SLOTS = [0, 1];
export const TMPFILE_SLOTS = [2, 3];
const SLOTS = [...NAMED_SLOTS, ...TMPFILE_SLOTS];
/** A mount shares the chunks of a range from this length on. */
export const SHARED_BYTES = 2 ** 20;

/** What the generator knows of the local side. */
export interface State extends Existing {
  /** The slots of the open descriptors. */
  held: number[];
  /** The steps that have not failed, oldest first. */
  succeeded: Step[];
}

type Choice = [weight: number, Step['name'], args: () => unknown[]];

/**
 * Gives the next step for the tree as it is. Most paths name something that exists, in some
 * roundabout way.
 */
export function stepSource(
  seed: number,
  root: string,
  subject: SubjectKind,
): (state: State) => Step {
  const pool = noise(seed, 2 ** 20);
  let at = 0;
  const below = (limit: number): number => pool.readUInt32BE((4 * at++) % pool.length) % limit;
  const pick = <T>(choices: T[]): T => choices[below(choices.length)];
  const oneIn = (n: number): boolean => below(n) === 0;
  const mode = (): number => {
    const bits = oneIn(5) ? below(0o10000) : pick(OPEN_MODES);
    return LEFT_OUT.sharedStickyDirectories && bits & 0o022 ? bits & ~0o1000 : bits;
  };
  /** For a file that the same step writes to. See `idleSetgid` in differences.ts. */
  const writtenMode = (): number => {
    const bits = mode();
    return subject === 'mount' && !(bits & 0o010) ? bits & ~0o2000 : bits;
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
      mode: writtenMode(),
    };
  };
  const aclKind = () => pick(['access', 'default']);
  const acl = (): string => {
    const rights = (): number => (oneIn(2) ? 7 : below(8));
    const named = (tag: string, ids: number[]): string[] =>
      ids.filter(() => oneIn(3)).map((id) => `${tag}:${id}:${rights()}`);
    const [users, groups] = [named('u', [61001, 61002, 61003]), named('g', [62001, 62002, 62003])];
    const mask = users.length + groups.length > 0 || oneIn(2) ? [`m::${rights()}`] : [];
    const entries = [
      `u::${rights()}`,
      ...users,
      `g::${rights()}`,
      ...groups,
      ...mask,
      `o::${rights()}`,
    ];
    // Without one of its entries, most lists are invalid. Only a mount takes lists from programs.
    if (subject === 'mount' && oneIn(15)) entries.splice(below(entries.length), 1);
    return oneIn(30) ? '' : entries.join();
  };
  const holdFlags = (): string =>
    pick(['RDWR', 'RDWR', 'RDWR', 'RDWR', 'RDWR', 'WRONLY', 'RDWR|APPEND', 'RDONLY']);
  // A mount has more kinds of step that need a free name.
  const names = subject === 'mount' ? [...NAMES, 'd', 'e'] : NAMES;
  /** Steps come back to it, so that a change of rights or contents is soon put to the test. */
  let recent = root;

  return ({ file, directory, symlink, other, stats, held, succeeded }) => {
    const among = (paths: string[]): string => {
      if (paths.length === 0) return fresh();
      if (!paths.includes(recent) || oneIn(2)) recent = pick(paths);
      return recent;
    };
    const fresh = (): string => {
      const parent = among(directory);
      const free = names.filter((name) => !stats.has(`${parent}/${name}`));
      return `${parent}/${pick(free.length > 0 && oneIn(2) ? free : names)}`;
    };
    const any = (): string => among([...file, ...directory.slice(1), ...symlink, ...other]);
    const spell = (path: string): string => {
      // On a mount it is the kernel that follows paths.
      if (subject === 'mount' && !oneIn(4)) return path;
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
    const tmpfiles = held.filter((slot) => TMPFILE_SLOTS.includes(slot));
    const aSlot = (): number => pick(held.length > 0 && !oneIn(8) ? held : SLOTS);
    const orHeld = (path: () => string, n: number): File =>
      subject === 'mount' && oneIn(n) ? aSlot() : path();
    const sizeOf = (found: File): number =>
      (typeof found === 'string' && stats.get(found)?.size) || size();
    const large = file.filter((path) => sizeOf(path) > SHARED_BYTES);
    /** Often within the file's data, or next to the edge of a page or a chunk. */
    const offsetIn = (found: File): number =>
      pick([0, below(sizeOf(found) + 1), below(sizeOf(found) + 1), 4096 * below(20), size()]);
    const fallocate = (): unknown[] => {
      const found = orHeld(aFile, 3);
      return [pick(FALLOCATE_MODES), found, offsetIn(found), oneIn(3) ? offsetIn(found) : size()];
    };
    const smallCopy = (): unknown[] => {
      const [from, to] = [orHeld(aFile, 3), orHeld(aFile, 3)];
      return [from, offsetIn(from), oneIn(4) ? from : to, offsetIn(to), size()];
    };
    const largeCopy = (): unknown[] => {
      const from = orHeld(() => among(large), 6);
      const offset = oneIn(3) ? 0 : below(Math.max(1, sizeOf(from) - SHARED_BYTES));
      const length = SHARED_BYTES + pick([-1, 0, 0, 1, below(SHARED_BYTES), below(CHUNK_BYTES)]);
      if (oneIn(3)) {
        const apart = length + pick([0, 1, -1, below(70_000)]);
        return [from, offset, from, offset + (offset >= apart ? -apart : apart), length];
      }
      const to = orHeld(aFile, 3);
      return [from, offset, to, offsetIn(to), length];
    };
    /** Often one of the last few that were set, so that it is found. */
    const likely = (setter: Step['name'], otherwise: unknown[]): unknown[] => {
      const last = succeeded.filter(({ name }) => name === setter).slice(-2);
      return last.length > 0 && !oneIn(3) ? pick(last).args.slice(0, 2) : otherwise;
    };
    const anXattr = (): unknown[] => likely('setXattr', [anything(), pick(XATTRS)]);
    const anAcl = (): unknown[] => likely('setAcl', [aclKind(), anything()]);
    const aclChoices: Choice[] = [
      [6, 'setAcl', () => ['access', orHeld(anything, 8), acl()]],
      [4, 'setAcl', () => ['default', aDirectory(), acl()]],
      [3, 'getAcl', anAcl],
      [3, 'removeAcl', anAcl],
    ];
    const mountChoices: Choice[] = [
      [
        5,
        'setXattr',
        () => [
          ...(oneIn(3) ? anXattr() : [orHeld(anything, 6), pick(XATTRS)]),
          noise(below(1e9), below(30)).toString('hex'),
          pick(['any', 'any', 'create', 'replace']),
        ],
      ],
      [2, 'getXattr', anXattr],
      [3, 'removeXattr', anXattr],
      [
        18,
        'renameWith',
        () => {
          const flags = pick(RENAME_FLAGS);
          return [flags, anything(), flags === 'exchange' || oneIn(4) ? anything() : aName()];
        },
      ],
      [18, 'fallocate', fallocate],
      [8, 'copyRange', smallCopy],
      [large.length > 0 ? 12 : 0, 'copyRange', largeCopy],
      [
        large.length < 2 ? 4 : 0,
        'writeFile',
        () => [fresh(), below(1e9), SHARED_BYTES + below(CHUNK_BYTES), 0o666, false],
      ],
      [4, 'hold', () => [pick(NAMED_SLOTS), aFile(), holdFlags() + pick(['', '|CREAT']), mode()]],
      [
        7,
        'holdTmpfile',
        () => [pick(TMPFILE_SLOTS), aDirectory(), holdFlags() + (oneIn(6) ? '|EXCL' : ''), mode()],
      ],
      [2, 'linkHeld', () => [aSlot(), aName()]],
      [tmpfiles.length > 0 ? 7 : 0, 'linkHeld', () => [pick(tmpfiles), aName()]],
      [10, 'writeHeld', () => [aSlot(), below(1e9), size(), size()]],
      [3, 'readHeld', () => [aSlot(), oneIn(2) ? 0 : size(), 1 + size()]],
      [2, 'truncateHeld', () => [aSlot(), size()]],
      [2, 'statHeld', () => [aSlot()]],
      [2, 'release', () => [aSlot()]],
    ];
    const choices: Choice[] = [
      ...(LEFT_OUT.acls ? [] : aclChoices),
      ...(subject === 'mount' ? mountChoices : []),
      [subject === 'mount' ? 10 : 5, 'mkdir', () => [aName(), mode()]],
      [1, 'mkdirWithParents', () => [`${any()}/${pick(NAMES)}/${pick(NAMES)}`, mode()]],
      [1, 'mkdir', () => [`${root}/${'n'.repeat(pick([255, 256]))}`, mode()]],
      [3, 'rmdir', () => [aDirectory()]],
      [3, 'unlink', () => [anything()]],
      [self.uid === 0 ? 1 : 0, 'removeTree', () => [any()]],
      [10, 'rename', () => [anything(), oneIn(2) ? aName() : anything()]],
      [4, 'link', () => [aFile(), aName()]],
      [4, 'symlink', () => [target(), aName()]],
      [2, 'readlink', () => [spell(among(symlink))]],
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
      [5, 'writeFile', () => [aName(), below(1e9), size(), writtenMode(), oneIn(4)]],
      [3, 'truncate', () => [aFile(), size()]],
      [3, 'read', () => [aFile(), size(), 1 + size()]],
      [8, 'write', () => [aFile(), options(), below(1e9), size(), size()]],
      [3, 'append', () => [aFile(), options(), below(1e9), size()]],
    ];
    const [, name, makeArgs] = pick(choices.flatMap((choice) => Array(choice[0]).fill(choice)));
    const args = makeArgs();
    // A removal that fails halfway leaves different files on each side, so only root removes trees.
    const needsRoot = name === 'removeTree' || (name.startsWith('link') && LEFT_OUT.linksByOthers);
    // Too many of these would fail if they were left to anyone.
    const owner = USERS.find(({ uid }) => uid === stats.get(recent)?.uid) ?? self;
    const favoured = {
      setAcl: owner,
      removeAcl: owner,
      chmod: owner,
      setXattr: self,
      linkHeld: self,
      copyRange: self,
      renameWith: self,
    }[name];
    const user = favoured && oneIn(2) ? favoured : pick(USERS);
    // The library applies no umask.
    const umask = subject === 'mount' ? pick(UMASKS) : 0;
    return { user: needsRoot ? self : user, umask, name, args };
  };
}
