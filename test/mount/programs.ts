import { type ChildProcessWithoutNullStreams, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { createInterface } from 'node:readline';
import { noise } from '../client/noise.ts';

export function findProgram(name: string): string | undefined {
  return (process.env.PATH ?? '')
    .split(delimiter)
    .map((directory) => join(directory, name))
    .find((path) => existsSync(path));
}

/**
 * Its output. It changes directory itself, since a spawn that waits for a mount would block this
 * process.
 */
export function shell(directory: string, script: string, ...args: string[]): Promise<string> {
  const argv = ['--norc', '-euo', 'pipefail', '-c', `cd "$0"\n${script}`, directory, ...args];
  return new Promise((resolve, reject) => {
    execFile(
      'bash',
      argv,
      { env: { PATH: process.env.PATH, LC_ALL: 'C' } },
      (error, stdout, stderr) =>
        error
          ? reject(new Error(`exit ${error.code}: ${stderr}${stdout}`))
          : resolve(stdout + stderr),
    );
  });
}

const INTERPRETER = `
import ctypes, errno, fcntl, json, mmap, os, signal, socket, stat, struct, sys
libc = ctypes.CDLL(None, use_errno=True)
def checked(result):
    if result == -1: raise OSError(ctypes.get_errno(), 'libc')
    return result
def become(uid, gid, groups=[]):
    os.setgroups(groups); os.setgid(gid); os.setuid(uid)
def read(path):
    with open(path) as file: return file.read()
def write(path, text, mode='w'):
    with open(path, mode) as file: file.write(text)
os.chdir(sys.argv[1])
for line in sys.stdin:
    *statements, last = json.loads(line).strip().split('\\n')
    try:
        exec('\\n'.join(statements))
        try: code = compile(last, '', 'eval')
        except SyntaxError: code = compile(last, '', 'exec')
        reply = eval(code)
    except OSError as error: reply = errno.errorcode[error.errno]
    print(json.dumps(reply, default=lambda value: value.decode('latin1')), flush=True)
`;

/**
 * A process that makes the system calls which Node lacks, and keeps its descriptors and locks
 * between them.
 */
export class Python {
  readonly #child: ChildProcessWithoutNullStreams;
  readonly #lines: AsyncIterator<string>;
  readonly #ended: Promise<unknown>;
  #complaint = '';

  constructor(directory: string) {
    this.#child = spawn('python3', ['-I', '-S', '-c', INTERPRETER, directory]);
    this.#child.stderr.on('data', (text) => (this.#complaint += text));
    this.#lines = createInterface({ input: this.#child.stdout })[Symbol.asyncIterator]();
    this.#ended = once(this.#child, 'close');
  }

  get pid(): number {
    return this.#child.pid as number;
  }

  /** The value of the last line, or the name of the errno that stopped it. */
  async try(code: string): Promise<unknown> {
    this.#child.stdin.write(`${JSON.stringify(code.replaceAll(/^ +/gm, ''))}\n`);
    const { value, done } = await this.#lines.next();
    if (done) throw new Error(`python ended: ${this.#complaint}`);
    return JSON.parse(value);
  }

  /** For calls that must succeed. */
  async run(code: string): Promise<unknown> {
    const result = await this.try(code);
    if (/^E[A-Z0-9]+$/.test(String(result))) throw new Error(`${result} from: ${code}`);
    return result;
  }

  async kill(): Promise<void> {
    this.#child.kill('SIGKILL');
    await this.#ended;
  }
}

/** Fills a directory with files of many sizes, and one of everything else. */
export async function makeTree(directory: string, files: number): Promise<void> {
  for (let index = 0; index < files; index++) {
    const parent = join(directory, `d${index % 7}`, `e${index % 3}`);
    await mkdir(parent, { recursive: true });
    await writeFile(
      join(parent, `f${index}`),
      noise(index, [0, 100, 5000, 16_384, 70_000][index % 5] as number),
    );
  }
  await writeFile(join(directory, 'large'), noise(0, 5_000_000));
  await shell(
    directory,
    `ln large d0/hard; ln -s ../large d1/soft; mkfifo fifo; truncate -s 9M sparse; echo end >> sparse
    echo odd > $'a name\\xff'; chown 1000:50 d2 sparse; chmod 4751 sparse; chmod 2550 d2
    find . -exec touch -h -d '2001-02-03 04:05:06.123456789' {} +`,
  );
}

/** Names, kinds, owners, modes, times, link counts and contents. */
export function describeTree(directory: string): Promise<string> {
  return shell(
    directory,
    `find . -mindepth 1 -printf '%p %y %U:%G %m %T@ %n %l\\n' -type f -exec md5sum {} + | sort`,
  );
}
