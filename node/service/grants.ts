import { decodeTrusted, encode } from '../../core/codec.ts';
import type { Clock } from '../../core/environment.ts';
import { DirPathError } from '../../core/errors.ts';
import type { Acl } from '../../core/filesystem/acl.ts';
import type { Caller, Ownership } from '../../core/filesystem/permissions.ts';
import { GRANT_HEADER_BYTES } from '../../core/protocol/identity.ts';
import type { Granted } from '../../core/protocol/values.ts';
import { type Claims, holderOf, sameSignature, sign } from '../../core/security/keys.ts';

const SIGNATURE_BYTES = 16;
/** Bounds how long a client that ignores the protocol can use a directory's old permissions. */
const DIRECTORY_GRANT_MS = 90_000;
export const CHUNK_GRANT_MS = 4 * 60_000;
const MAX_CHECKED_GRANTS = 4096;

/**
 * The index vouches that `caller` may search the path to this directory, and for the directory's
 * ownership.
 */
export interface DirectoryGrant extends Ownership {
  id: number;
  caller: Caller;
  volume: number;
}

/**
 * Like a file descriptor, it does not expire, and keeps the access that was checked when it was
 * issued.
 */
export interface FileGrant {
  id: number;
  caller: Caller;
  access: number;
}

type Purpose = 'directory' | 'file' | 'read chunk' | 'write chunk';

/**
 * Signs and checks grants. Each is tied to the key that asked for it, so an id alone reaches
 * nothing.
 */
export class Grants {
  #key: Buffer;
  readonly #clock: Clock;
  readonly #holders = new WeakMap<Claims, string>();
  /**
   * A directory's grant comes with every request to it, and a signature costs more than the rest of
   * a lookup.
   */
  readonly #checked = new Map<string, unknown[]>();

  constructor(key: Buffer, clock: Clock) {
    this.#key = key;
    this.#clock = clock;
  }

  /** Another key voids every grant so far. */
  use(key: Buffer): void {
    this.#key = key;
    this.#checked.clear();
  }

  forDirectory(claims: Claims, directory: DirectoryGrant): Buffer {
    const { id, caller, uid, gid, mode, volume, acl, defaultAcl } = directory;
    return this.#issue('directory', claims, id, DIRECTORY_GRANT_MS, [
      caller.uid,
      caller.gid,
      caller.groups,
      uid,
      gid,
      mode,
      volume,
      ...(acl || defaultAcl ? [acl ?? null, defaultAcl ?? null] : []),
    ]);
  }

  directory(claims: Claims, granted: Granted): DirectoryGrant {
    type Fields = [number, number, number[], number, number, number, number, ...(Acl | null)[]];
    const [callerUid, callerGid, groups, uid, gid, mode, volume, acl, defaultAcl] =
      this.#check<Fields>('directory', claims, granted);
    return {
      id: granted.id,
      caller: { uid: callerUid, gid: callerGid, groups },
      uid,
      gid,
      mode,
      volume,
      acl: acl ?? undefined,
      defaultAcl: defaultAcl ?? undefined,
    };
  }

  forFile(claims: Claims, { id, caller, access }: FileGrant): Buffer {
    return this.#issue('file', claims, id, Number.POSITIVE_INFINITY, [
      caller.uid,
      caller.gid,
      caller.groups,
      access,
    ]);
  }

  file(claims: Claims, granted: Granted): FileGrant {
    const [uid, gid, groups, access] = this.#check<[number, number, number[], number]>(
      'file',
      claims,
      granted,
    );
    return { id: granted.id, caller: { uid, gid, groups }, access };
  }

  forChunk(claims: Claims, use: 'read' | 'write', id: number): Granted {
    return { id, grant: this.#issue(`${use} chunk`, claims, id, CHUNK_GRANT_MS, []) };
  }

  checkChunk(claims: Claims, use: 'read' | 'write', granted: Granted): void {
    this.#check(`${use} chunk`, claims, granted);
  }

  /** The same text for the same key. */
  holderOf(claims: Claims): string {
    let holder = this.#holders.get(claims);
    if (holder === undefined) {
      holder = holderOf(claims);
      this.#holders.set(claims, holder);
    }
    return holder;
  }

  #issue(purpose: Purpose, claims: Claims, id: number, lifeMs: number, fields: unknown[]): Buffer {
    const body = encode(fields);
    const grant = Buffer.allocUnsafe(GRANT_HEADER_BYTES + body.length);
    body.copy(grant, grant.writeDoubleBE(this.#clock.wallMs() + lifeMs, SIGNATURE_BYTES));
    this.#signature(this.#context(purpose, claims, id), grant).copy(grant);
    return grant;
  }

  #check<Fields extends unknown[]>(
    purpose: Purpose,
    claims: Claims,
    { id, grant }: Granted,
  ): Fields {
    const context = this.#context(purpose, claims, id);
    const name = `${context}\0${grant.toString('latin1')}`;
    let fields = this.#checked.get(name);
    if (!fields) {
      if (!sameSignature(grant.subarray(0, SIGNATURE_BYTES), this.#signature(context, grant))) {
        throw new DirPathError('EACCES', 'the grant is not valid for this key and id');
      }
      // An ACL is a slice of what it is decoded from, and must not keep a whole request alive.
      fields = decodeTrusted<Fields>(grant.subarray(GRANT_HEADER_BYTES)).map((field) =>
        Buffer.isBuffer(field) ? Buffer.alloc(field.length, field) : field,
      );
      if (this.#checked.size === MAX_CHECKED_GRANTS) this.#checked.clear();
      this.#checked.set(name, fields);
    }
    if (grant.readDoubleBE(SIGNATURE_BYTES) < this.#clock.wallMs())
      throw new DirPathError('EKEYEXPIRED');
    return fields as Fields;
  }

  #context(purpose: Purpose, claims: Claims, id: number): string {
    return `grant ${purpose} ${id} ${this.holderOf(claims)}`;
  }

  #signature(context: string, grant: Buffer): Buffer {
    return sign(this.#key, context, grant.subarray(SIGNATURE_BYTES)).subarray(0, SIGNATURE_BYTES);
  }
}
