const MESSAGES = {
  EACCES: 'permission denied',
  EAGAIN: 'temporarily unavailable',
  EBADF: 'the file is not open for this',
  EBUSY: 'in use',
  ECONNRESET: 'connection lost',
  EDQUOT: 'the volume is over its quota',
  EEXIST: 'file exists',
  EFBIG: 'file too large',
  EINTR: 'interrupted',
  EINVAL: 'invalid argument',
  EIO: 'input/output error',
  EISDIR: 'is a directory',
  EKEYEXPIRED: 'the grant has expired; check that the servers agree on the time',
  EKEYREJECTED: 'the key was refused; use the current connection file of this cluster',
  ELOOP: 'too many levels of symbolic links',
  EMLINK: 'too many links',
  EMSGSIZE: 'message too long',
  ENAMETOOLONG: 'file name too long',
  ENODATA: 'no such attribute',
  ENOENT: 'no such file or directory',
  ENOLCK: 'too many locks on this file',
  ENOSPC: 'no space left',
  ENOSYS: 'unknown operation',
  ENOTDIR: 'not a directory',
  ENOTEMPTY: 'directory not empty',
  ENOTSUP: 'operation not supported',
  EPERM: 'operation not permitted',
  EPROTO: 'protocol error',
  ERANGE: 'that time is not kept',
  EREMOTE: 'another server owns this slot',
  ERESTART: 'the path changed while it was in use',
  EROFS: 'the key is read-only',
  ESHUTDOWN: 'the client is closed',
  ESTALE: 'the file was deleted',
  ETIMEDOUT: 'timed out',
  EUSERS: 'too many sessions',
  EXDEV: 'the two paths are in different volumes',
} as const;

export type ErrorCode = keyof typeof MESSAGES;

let traced = true;

/**
 * For servers and mounts, where such an error is an ordinary answer, and its stack costs more than
 * finding it.
 */
export function omitErrorStacks(): void {
  traced = false;
}

/** Every failure that DirPath reports: a Linux errno name and a plain message. */
export class DirPathError extends Error {
  override readonly name = 'DirPathError';
  readonly code: ErrorCode;
  /** Travels with the error to the caller; `EREMOTE` carries the newer table here. */
  readonly detail: unknown;

  constructor(code: ErrorCode, message: string = MESSAGES[code], detail?: unknown) {
    const depth = Error.stackTraceLimit;
    if (!traced) Error.stackTraceLimit = 0;
    super(message);
    if (!traced) Error.stackTraceLimit = depth;
    this.code = code;
    Object.defineProperty(this, 'detail', { value: detail, enumerable: false });
  }
}

export function isErrorCode(code: unknown): code is ErrorCode {
  return typeof code === 'string' && Object.hasOwn(MESSAGES, code);
}

/** Also matches the errors of Node's own modules. */
export function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && 'code' in error && codes.includes(String(error.code));
}

/** True when the same request may succeed if it is sent again. */
export function isTransient(error: unknown): boolean {
  return hasCode(error, 'EAGAIN', 'EREMOTE', 'ECONNRESET');
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** What the system said, without the code, call and path that Node wraps it in. */
export function reasonOf(error: unknown): string {
  if (hasCode(error, 'EISDIR')) return MESSAGES.EISDIR;
  return /^E[A-Z0-9]+: ([^,]+), /.exec(messageOf(error))?.[1] ?? messageOf(error);
}

let stop: ((error: Error) => void) | undefined;

/**
 * Has a broken invariant end the process from inside the check. Were it only thrown, some `catch`
 * could turn it into an error for one request, and the server would go on from a wrong state.
 */
export function stopOnBrokenInvariant(action: (error: Error) => void): void {
  stop = action;
}

/**
 * Invariants are checked in production too: stopping is better than storing a wrong state. So this
 * is only for what a bug alone can break, and never for a client's input or a damaged disk.
 */
export function invariant(holds: unknown, what: string): asserts holds {
  if (holds) return;
  const error = new Error(`broken invariant: ${what}`);
  stop?.(error);
  throw error;
}

/** An error as it travels on the wire, and as it is stored among remembered results. */
export type Failure = [code: string, message: string, detail?: unknown];

export function toFailure(error: unknown): Failure {
  return error instanceof DirPathError
    ? [error.code, error.message, error.detail]
    : ['EIO', messageOf(error)];
}

export function fromFailure([code, message, detail]: Failure): DirPathError {
  return new DirPathError(isErrorCode(code) ? code : 'EIO', String(message), detail ?? undefined);
}
