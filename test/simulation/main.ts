import { inspect } from 'node:util';
import { Command, InvalidArgumentError } from 'commander';
import { messageOf } from '../../core/errors.ts';
import { randomRun } from './random-run.ts';
import { simulate } from './simulate.ts';

const PROGRESS_SEEDS = 500;

function wholeNumber(text: string): number {
  if (!/^[1-9]\d{0,8}$/.test(text))
    throw new InvalidArgumentError('Expected a whole number, 1 or more.');
  return Number(text);
}

const { seeds, first, trace } = new Command('npm run simulate --')
  .description('Run the cluster in virtual time, under random faults.')
  .option('--seeds <count>', 'how many seeds to run', wholeNumber, 100)
  .option('--first <seed>', 'the seed to start with', wholeNumber, 1)
  .option('--trace', 'print all that happens in each seed')
  .parse()
  .opts<{ seeds: number; first: number; trace?: boolean }>();

let failed = 0;
for (let seed = first; seed < first + seeds; seed++) {
  const result = await simulate(seed, randomRun);
  if (trace) console.log(result.trace.join('\n'));
  if (result.failure) {
    failed++;
    console.log(
      `seed ${seed} failed: ${trace ? inspect(result.failure) : messageOf(result.failure)}`,
    );
    if (!trace) console.log(`  to see how: npm run simulate -- --first ${seed} --seeds 1 --trace`);
  }
  const done = seed - first + 1;
  if (done % PROGRESS_SEEDS > 0 && done < seeds) continue;
  const { user, system } = process.cpuUsage();
  console.log(
    `${done - failed} of ${done} seeds passed, in ${((user + system) / 1e6).toFixed(1)} s of processor time`,
  );
}
process.exitCode = failed > 0 ? 1 : 0;
