import type { Command } from 'commander';
import { escapeControls } from '../../core/display.ts';
import type { FsckReport, Problem } from '../../node/fsck/fsck.ts';
import { withCluster } from '../common/locate.ts';
import { print, printJson, withProgress } from '../common/output.ts';

function describeProblem({ kind, subject, path, message, repaired }: Problem): string {
  const name = path === null ? subject : `${path} (${subject})`;
  return `${escapeControls(`${repaired ? 'repaired ' : ''}${kind}: ${name}: ${message}`)}\n`;
}

function summarize({
  clean,
  directories,
  entries,
  chunks,
  healedChunks,
  busy,
}: FsckReport): string {
  const sentences = [
    `Checked ${directories} directories, ${entries} entries and ${chunks} chunks.`,
    healedChunks > 0 && `Replaced ${healedChunks} bad chunk files from other copies.`,
    busy > 0 && `${busy} objects kept changing and were not judged.`,
    clean && 'Clean.',
  ];
  return `${sentences.filter(Boolean).join(' ')}\n`;
}

export function addFsckCommand(program: Command): void {
  program
    .command('fsck')
    .description('check that names, files, chunks and copies agree; the cluster may be in use')
    .option('--repair', 'repair what can be repaired safely; orphans go to /lost+found')
    .option('--json', 'print JSON')
    .action(async ({ repair, json }, command) => {
      const { fsck } = await import('../../node/fsck/fsck.ts');
      const { processUser } = await import('../../client/library/connect.ts');
      let step = 'connecting';
      const progress = (next: string): void => {
        step = next;
      };
      const report = await withProgress(
        () => step,
        () =>
          withCluster(command, (cluster) =>
            fsck(cluster, { repair, owner: processUser(), progress }),
          ),
      );
      await (json
        ? printJson(report)
        : print(report.problems.map(describeProblem).join(''), summarize(report)));
      if (report.clean) return;
      const left = report.problems.filter(({ repaired }) => !repaired);
      const unreadable = left.find(({ kind }) => kind === 'unreadable-slot');
      if (unreadable) throw new Error(`the check is incomplete: ${unreadable.message}`);
      const remedy = repair ? 'see above for what to do' : 'run `dirpath fsck --repair`';
      throw new Error(
        `${left.length} ${left.length === 1 ? 'problem remains' : 'problems remain'}; ${remedy}`,
      );
    });
}
