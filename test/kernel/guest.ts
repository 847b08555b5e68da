// Runs one command on another kernel, in a guest that sees this machine's files and cannot change them.
import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { join } from 'node:path';
import { CACHE } from './kernels.ts';

const QEMU = 'qemu-system-x86_64';
/** Without the default devices, the guest has no network card. */
const MACHINE = ['-nodefaults', '-no-user-config', '-display', 'none', '-no-reboot'];
const KVM = ['-accel', 'kvm', '-cpu', 'host'];
/** This processor has no AVX, which is slower to emulate than the code that does without it. */
const EMULATION = ['-accel', 'tcg,thread=multi', '-cpu', 'Westmere'];
const MAX_PROCESSORS = 4;
const MEMORY = '6G';
const DISK = '32G';
const MAX_PROBE_MS = 10_000;

export interface Run {
  /** As `fetchKernel` gives it. */
  kernel: string;
  directory: string;
  command: string[];
  env: Record<string, string>;
  /** How many times slower than real time the guest's clock runs. */
  slowdown: number;
}

const quoted = (word: string): string => `'${word.replaceAll("'", `'\\''`)}'`;
/** In the value of one of QEMU's options. */
const escaped = (path: string): string => path.replaceAll(',', ',,');

/**
 * /dev/kvm can be there and yet run no ordinary kernel, as in some virtual machines. So this boots
 * one, which ends at once for lack of a root.
 */
function kvmWorks(kernel: string): boolean {
  if (!/\b(vmx|svm)\b/.test(fs.readFileSync('/proc/cpuinfo', 'utf8'))) return false;
  const boot = ['-m', '512', '-kernel', join(kernel, 'vmlinuz'), '-append', 'panic=-1'];
  const { status, error } = spawnSync(QEMU, [...MACHINE, ...KVM, ...boot], {
    timeout: MAX_PROBE_MS,
  });
  return status === 0 && !error;
}

/** The exit status leaves by the second serial port. */
function scriptOf({ directory, command, env }: Run): string {
  const settings = Object.entries({ ...env, TMPDIR: '/scratch' }).map((pair) => pair.join('='));
  return `
    echo "Linux $(uname -r), with $(stat -f -c %T /sys/fs/cgroup)"
    ulimit -n 1048576
    # Through a pipe, so that the command does not redraw its output as on a terminal.
    exec 3> >(cat)
    cd ${quoted(directory)} && env -i ${[...settings, ...command].map(quoted).join(' ')} </dev/null >&3 2>&3 3>&-
    echo $? >/dev/ttyS1
    exec 3>&-
    # A process that the command left behind could keep its output open.
    timeout 5 tail --pid $! -f /dev/null
    /busybox reboot -n -f
  `;
}

function writeInitialFiles(run: Run, scratch: string): string {
  const root = join(scratch, 'initial');
  fs.cpSync(join(run.kernel, 'modules'), join(root, 'modules'), { recursive: true });
  fs.copyFileSync('/bin/busybox', join(root, 'busybox'));
  fs.copyFileSync(join(import.meta.dirname, 'init.sh'), join(root, 'init'));
  fs.chmodSync(join(root, 'init'), 0o755);
  fs.writeFileSync(join(root, 'command.sh'), scriptOf(run));
  execFileSync('sh', ['-c', 'find . | ./busybox cpio -o -H newc >../initrd'], {
    cwd: root,
    stdio: 'pipe',
  });
  return join(scratch, 'initrd');
}

/** The guest counts the host's cycles, and is told that more of them make a second. */
function clockFlags(slowdown: number): string[] {
  if (slowdown === 1) return [];
  const kHz = Math.round((cpus()[0]?.speed || 3000) * 1000 * slowdown);
  return [`tsc_early_khz=${kHz}`, 'tsc=reliable', 'clocksource=tsc', 'no-kvmclock'];
}

/** Resolves to the command's exit status. */
export async function runInGuest(run: Run): Promise<number> {
  const scratch = fs.mkdtempSync(join(CACHE, 'guest-'));
  try {
    const [disk, status] = [join(scratch, 'disk'), join(scratch, 'status')];
    execFileSync('/sbin/mkfs.ext4', ['-q', '-O', '^has_journal', disk, DISK], {
      stdio: 'pipe',
    });
    const hasKvm = kvmWorks(run.kernel);
    console.log(hasKvm ? 'Booting with KVM.' : 'Booting with software emulation.');
    // With the same addresses in each process, the emulator translates a library only once.
    const flags = [
      'console=ttyS0',
      'quiet',
      'panic=-1',
      'mitigations=off',
      'norandmaps',
      'init_on_alloc=0',
      'transparent_hugepage=never',
      'cgroup_no_v1=all',
    ];
    const qemu = spawn(
      QEMU,
      [
        ...MACHINE,
        ...(hasKvm ? KVM : EMULATION),
        ...['-m', MEMORY, '-smp', String(Math.min(MAX_PROCESSORS, availableParallelism()))],
        ...['-kernel', join(run.kernel, 'vmlinuz'), '-initrd', writeInitialFiles(run, scratch)],
        ...['-append', [...flags, ...clockFlags(run.slowdown)].join(' ')],
        ...['-drive', `file=${escaped(disk)},format=raw,if=virtio,cache=unsafe`],
        ...[
          '-virtfs',
          'local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap',
        ],
        ...['-serial', 'stdio', '-serial', `file:${status}`],
      ],
      { stdio: ['ignore', 'inherit', 'inherit'] },
    );
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => qemu.kill());
    await once(qemu, 'close');
    const code = fs.existsSync(status) ? fs.readFileSync(status, 'utf8').trim() : '';
    if (!/^\d+$/.test(code)) throw new Error('the guest ended before its command did');
    return Number(code);
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}
