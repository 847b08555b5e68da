// Everything exported here is kept working in every later release.

export { DirPathError, type ErrorCode } from '../core/errors.ts';
export type { Attributes, EntryType } from '../core/protocol/values.ts';
export type { ConnectionFile } from '../core/security/connection-file.ts';
export type { NewContents } from './files/batches.ts';
export type { DirectoryEntry, Page, PageOptions } from './files/listing.ts';
export type { OpenOptions } from './files/opening.ts';
export type { Path } from './files/paths.ts';
export type { DirPathClient, LinkOptions, User, WriteOptions } from './library/client.ts';
export { type ConnectOptions, connect } from './library/connect.ts';
export type { FileHandle } from './library/file-handle.ts';
