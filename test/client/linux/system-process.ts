// The process behind a `System`.
import { Python } from '../../mount/programs.ts';
import { type Outcome, operations } from './operations.ts';
import { asLinuxUser, staysInside } from './scratch.ts';
import type { Step } from './steps.ts';

let python: Python | undefined;

async function inPython(request: unknown): Promise<Outcome> {
  if (!python) {
    python = new Python(import.meta.dirname);
    await python.run(`sys.dont_write_bytecode = True; sys.path.insert(0, '.'); import calls`);
  }
  const reply = await python.try(`calls.run(${JSON.stringify(JSON.stringify(request))})`);
  return typeof reply === 'string' ? { code: reply } : (reply as Outcome);
}

async function run(root: string, { user, umask = 0, name, args }: Step): Promise<Outcome> {
  const paths = args
    .slice(name === 'symlink' ? 1 : 0)
    .filter((arg) => typeof arg === 'string' && arg.startsWith('/')) as string[];
  if (!paths.every((path) => staysInside(root, path))) return { code: 'outside' };
  const { linux } = operations[name](...args);
  if (Array.isArray(linux)) return inPython([user, umask, linux]);
  process.umask(umask);
  try {
    return { value: asLinuxUser(user, linux) ?? null };
  } catch (error) {
    if (!error.syscall) throw error;
    return { code: error.code };
  }
}

process.on('message', async ({ root, step }) => process.send(await run(root, step)));
process.on('disconnect', async () => {
  await python?.kill();
  process.exit();
});
