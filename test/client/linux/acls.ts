export type AclKind = 'access' | 'default';

const VERSION = 2;
const NO_ID = 0xffff_ffff;
/** For an entry without an id, and for one with. */
const TAGS = { u: [0x1, 0x2], g: [0x4, 0x8], m: [0x10], o: [0x20] };

export const aclName = (kind: AclKind): string => `system.posix_acl_${kind}`;

/** The attribute's value for a text such as `u::6,u:1000:4,g::4,m::6,o::0`, valid or not. */
export function encodeAcl(text: string): Buffer {
  const entries = text.split(',').filter(Boolean);
  const value = Buffer.alloc(4 + 8 * entries.length);
  value.writeUInt32LE(VERSION);
  for (const [index, entry] of entries.entries()) {
    const [letter, id, rights] = entry.split(':');
    value.writeUInt16LE(TAGS[letter][id ? 1 : 0], 4 + 8 * index);
    value.writeUInt16LE(Number(rights), 6 + 8 * index);
    value.writeUInt32LE(id ? Number(id) : NO_ID, 8 + 8 * index);
  }
  return value;
}
