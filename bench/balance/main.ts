// Measures the balancer with real processes. docs/balancing.md has the method and the figures.
import { cpus, loadavg } from 'node:os';
import { messageOf } from '../../core/errors.ts';
import { Cgroups } from './cgroups.ts';
import { creates, million, readers } from './hot-directory.ts';
import { alternating, calm, saturated, steady } from './restraint.ts';
import { type Bench, CORES, Rig, type Scenario } from './rig.ts';
import { noise, scale, skew, weights } from './spreading.ts';

const SCENARIOS = new Map<string, Scenario>(
  Object.entries({
    scale,
    skew,
    weights,
    noise,
    readers,
    creates,
    million,
    calm,
    alternating,
    saturated,
    steady,
  }),
);

const names = process.argv.length > 2 ? process.argv.slice(2) : [...SCENARIOS.keys()];
const unknown = names.find((name) => !SCENARIOS.has(name));
if (unknown !== undefined) {
  console.error(
    `there is no scenario ${JSON.stringify(unknown)}; choose from ${[...SCENARIOS.keys()].join(', ')}`,
  );
  process.exit(2);
}

const interrupted = new Promise<never>((_, reject) => {
  for (const signal of ['SIGINT', 'SIGTERM'])
    process.on(signal, () => reject(new Error('interrupted')));
});
interrupted.catch(() => {});

function benchIn(cgroups: Cgroups): Bench {
  return {
    async withRig(setup, work) {
      const rig = await Rig.start(cgroups, setup);
      try {
        return await Promise.race([work(rig), interrupted]);
      } finally {
        await rig.remove();
      }
    },
    show(what, value, target) {
      const met =
        !target || ('atLeast' in target ? value >= target.atLeast : value <= target.atMost);
      const bound =
        target && ('atLeast' in target ? `at least ${target.atLeast}` : `at most ${target.atMost}`);
      console.log(
        `  ${what}: ${Number(value.toFixed(2))}${bound ? ` (${bound}: ${met ? 'met' : 'MISSED'})` : ''}`,
      );
      if (!met) process.exitCode = 1;
    },
  };
}

let cgroups: Cgroups | undefined;
try {
  cgroups = new Cgroups();
  console.log(`${cpus().length} cores (${cpus()[0]?.model}), Node ${process.version}, one copy.`);
  console.log(
    `Each MDS has a cgroup quota of ${CORES} cores, so these figures show ratios, not what a server can do.`,
  );
  for (const name of names) {
    console.log(`${name} (load average ${loadavg()[0]?.toFixed(1)})`);
    await SCENARIOS.get(name)?.(benchIn(cgroups));
  }
} catch (error) {
  console.error(messageOf(error));
  process.exitCode = 1;
}
cgroups?.remove();
// An interrupted scenario still has timers.
process.exit();
