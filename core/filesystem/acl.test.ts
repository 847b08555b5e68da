import { expect, test } from 'vitest';
import { isAcl, MAX_ACL_ENTRIES, parseAcl } from './acl.ts';
import {
  aclOf,
  changeAcl,
  changeOwnership,
  mayAccess,
  newOwnership,
  type Ownership,
  READ,
  SUPERUSER,
  WRITE,
} from './permissions.ts';

const TAGS = { u: [1, 2], g: [4, 8], m: [16], o: [32], x: [64] };

function list(text: string): Buffer {
  const entries = text.split(',').map((entry) => {
    const [letter, id, rights] = entry.split(':');
    const bytes = Buffer.alloc(8);
    bytes.writeUInt16LE(TAGS[letter][id ? 1 : 0]);
    bytes.writeUInt16LE(Number(rights), 2);
    bytes.writeInt32LE(id ? Number(id) : -1, 4);
    return bytes;
  });
  return Buffer.concat([Buffer.of(2, 0, 0, 0), ...entries]);
}

const user = (uid: number, ...groups: number[]) => ({ uid, gid: 999, groups });
const OWNER = user(1, 10);
const PLAIN = { uid: 1, gid: 10, mode: 0o600 };
const withList = (text: string, node: Ownership = PLAIN, caller = OWNER): Ownership => ({
  ...node,
  ...changeAcl(caller, node, { type: 'access', value: list(text) }, 'file'),
});
const failure = (code: string) => expect.objectContaining({ code });

test.for([
  'u::6,g::4',
  'g::4,o::0',
  'u::6,o::0',
  'u::6,u::6,g::4,o::0',
  'u::6,u:2:4,g::4,o::0',
  'u::6,g::4,g:2:4,o::0',
  'u::6,g::4,u:2:4,m::4,o::0',
  'u::6,g::4,m::4,m::4,o::0',
  'u::6,u:-1:4,g::4,m::4,o::0',
  'u::8,g::4,o::0',
  'u::6,g::4,o::0,x::0',
])('%s is no list', (text) => {
  expect(() => parseAcl(list(text))).toThrow(failure('EINVAL'));
  expect(isAcl(list(text))).toBe(false);
});

test('a value can be empty, cut, too long or of another version', () => {
  const value = list('u::6,g::4,o::0');
  for (const length of [0, 4]) expect(parseAcl(value.subarray(0, length))).toBeUndefined();
  for (const length of [3, 5, 27])
    expect(() => parseAcl(value.subarray(0, length))).toThrow(failure('EINVAL'));
  expect(() => parseAcl(Buffer.from(value).fill(3, 0, 1))).toThrow(failure('ENOTSUP'));
  const sized = (entries: number) => list(`u::6,${'u:2:4,'.repeat(entries - 4)}g::4,m::4,o::0`);
  expect(isAcl(sized(MAX_ACL_ENTRIES))).toBe(true);
  expect(() => parseAcl(sized(MAX_ACL_ENTRIES + 1))).toThrow(failure('ENOSPC'));
  expect(parseAcl(Buffer.from(value).fill(0, 8, 12))).toEqual(value);
});

test('the first class that matches decides, within the mask', () => {
  const node = withList('u::4,u:1:7,u:2:7,u:3:0,g::0,g:20:4,g:21:2,m::6,o::5');
  const rights = (caller, of = node) => [4, 2, 1].filter((bit) => mayAccess(caller, of, bit));
  expect(rights(OWNER)).toEqual([4]);
  expect(rights(user(2))).toEqual([4, 2]);
  expect(rights(user(3, 20))).toEqual([]);
  expect(rights(user(4, 10))).toEqual([]);
  expect(rights(user(4, 10, 20, 21))).toEqual([4, 2]);
  expect(mayAccess(user(4, 20, 21), node, READ | WRITE)).toBe(false);
  expect(rights(user(4))).toEqual([4, 1]);
  expect(rights(user(3), { ...node, mode: 0o405 })).toEqual([4, 1]);
});

test('a list sets the mode, and a mode sets the mask', () => {
  expect(withList('u::7,g::5,o::1')).toEqual({ ...PLAIN, mode: 0o751 });
  const node = withList('u::6,u:2:7,g::4,m::7,o::0');
  expect(node.mode).toBe(0o670);
  const changed = { ...node, ...changeOwnership(OWNER, node, { mode: 0o741 }, 'file') };
  expect(aclOf(changed, 'access')).toEqual(list('u::7,u:2:7,g::4,m::4,o::1'));
  expect(mayAccess(user(2), changed, WRITE)).toBe(false);
  expect(withList('u::6,g::0,o::0', node)).toEqual(PLAIN);
  const removal = changeAcl(OWNER, node, { type: 'access', value: null }, 'file');
  expect({ ...node, ...removal }).toEqual({ ...PLAIN, mode: 0o670 });
});

test('only the owner sets a list, and keeps setgid only in the group', () => {
  const text = 'u::7,g::5,o::5';
  const node = { ...PLAIN, mode: 0o6777 };
  expect(() => withList(text, node, user(2, 10))).toThrow(failure('EPERM'));
  expect(withList(text, node).mode).toBe(0o6755);
  expect(withList(text, node, user(1)).mode).toBe(0o4755);
  const change = { type: 'access', value: list(text), clearsSetgid: true } as const;
  expect(changeAcl(SUPERUSER, node, change, 'directory').mode).toBe(0o4755);
  expect(() => changeAcl(OWNER, node, change, 'symlink')).toThrow(failure('ENOTSUP'));
  expect(() => changeAcl(OWNER, node, { ...change, type: 'default' }, 'file')).toThrow(
    failure('EACCES'),
  );
});

test('a default list takes the place of the umask', () => {
  const creator = { uid: 5, gid: 6, umasked: 0o066 };
  const made = (text: string | null, kind, mode = 0o600) =>
    newOwnership(
      SUPERUSER,
      { ...PLAIN, defaultAcl: text ? list(text) : undefined },
      mode,
      kind,
      creator,
    );
  const shared = 'u::7,u:2:7,g::5,m::7,o::1';
  expect(made(null, 'file')).toEqual({ uid: 5, gid: 6, mode: 0o600 });
  expect(made('u::7,g::5,o::0', 'file')).toEqual({ uid: 5, gid: 6, mode: 0o640 });
  expect(made(shared, 'symlink', 0o777)).toEqual({ uid: 5, gid: 6, mode: 0o777 });
  expect(aclOf(made(shared, 'file'), 'access')).toEqual(list('u::6,u:2:7,g::5,m::6,o::0'));
  expect(made(shared, 'file').defaultAcl).toBeUndefined();
  expect(made(shared, 'directory', 0o1711)).toMatchObject({
    mode: 0o1771,
    defaultAcl: list(shared),
  });
});
