// Node has no public way to poll a character device or to receive a descriptor. Its pipe handles
// can do both, and need no compiler. This is the only file that knows how to get at them.

export interface Pipe {
  readonly fd: number;
  open(fd: number): number;
  writeUtf8String(request: object, text: string, passed: Pipe): number;
}

interface Bindings {
  binding(name: 'pipe_wrap'): {
    Pipe: new (kind: number) => Pipe;
    constants: { SOCKET: number; IPC: number };
  };
  binding(name: 'stream_wrap'): { WriteWrap: new () => object };
}

const bindings = process as unknown as Bindings;

/** An `IPC` pipe carries descriptors beside its bytes. */
export function newPipe(kind: 'SOCKET' | 'IPC', fd?: number): Pipe {
  const { Pipe, constants } = bindings.binding('pipe_wrap');
  const pipe = new Pipe(constants[kind]);
  const status = fd === undefined ? 0 : pipe.open(fd);
  if (status !== 0) throw new Error(`cannot watch descriptor ${fd} (error ${status})`);
  return pipe;
}

export function sendDescriptor(over: Pipe, fd: number): void {
  const request = Object.assign(new (bindings.binding('stream_wrap').WriteWrap)(), {
    oncomplete() {},
  });
  const status = over.writeUtf8String(request, '.', newPipe('SOCKET', fd));
  if (status !== 0) throw new Error(`cannot pass descriptor ${fd} (error ${status})`);
}
