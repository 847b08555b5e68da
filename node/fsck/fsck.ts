import { type FsckSource, forEachSlot, UnreadableSlot } from '../inspection/source.ts';
import { confirmAll, type Suspect } from './confirm.ts';
import { checkCopies } from './copies.ts';
import type { Finding, ProblemKind } from './findings.ts';
import { ALL_HASHES, Ledger } from './ledger.ts';
import { type Owner, Repairer } from './repairer.ts';
import { scanSlot, wrongBookkeeping } from './scan.ts';
import { checkTransactions } from './transactions.ts';

export type { FsckSource } from '../inspection/source.ts';

const PATIENCE_MS = 30_000;
const MAX_SUBJECTS = 1_000_000;
const SUSPECTS_AT_ONCE = 100_000;
const CONFIRMATION_ATTEMPTS = 2;
/** One repair can uncover the need for another. */
const MAX_PASSES = 8;

export interface FsckOptions {
  repair?: boolean;
  /** Who gets /lost+found, and whatever has lost its owner. Root by default. */
  owner?: Owner;
  /** How long the servers get to end a transaction or to start healing a copy. */
  patienceMs?: number;
  /** How many files, directories or chunks a scan keeps in memory. With more, it takes several. */
  maxSubjects?: number;
  progress?(step: string): void;
}

export interface Problem extends Omit<Finding, 'repair'> {
  /** A check that followed the repair no longer found it. */
  repaired: boolean;
}

export interface FsckReport {
  /** Every slot was read, and no problem is left. */
  clean: boolean;
  directories: number;
  entries: number;
  chunks: number;
  /**
   * Chunk files that failed their checksum and were replaced from another copy, as any read would
   * have done.
   */
  healedChunks: number;
  /**
   * Files, directories, chunks and slot counters that were not judged, because they kept changing.
   */
  busy: number;
  problems: Problem[];
}

const OF_SHARDS: ProblemKind[] = [
  'missing-header',
  'wrong-header',
  'stray-shard',
  'misplaced-entries',
];

type Checked = Omit<FsckReport, 'clean' | 'problems'> & { findings: Finding[] };
const COUNTED = { index: 'directories', mds: 'entries', osd: 'chunks' } as const;

async function check(source: FsckSource, options: FsckOptions, checked: Checked): Promise<void> {
  const { patienceMs = PATIENCE_MS, maxSubjects = MAX_SUBJECTS, progress } = options;
  const add = (findings: Finding[]): void => {
    checked.findings = checked.findings.concat(findings);
  };
  progress?.('comparing copies');
  const { findings, unreadable, healedChunks } = await checkCopies(source, patienceMs);
  add(findings);
  checked.healedChunks += healedChunks;
  progress?.('waiting for transactions');
  add(await checkTransactions(source, patienceMs));

  const ofUsage: Finding[] = [];
  for (let from = 0; from < ALL_HASHES; ) {
    progress?.('reading all slots');
    const ledger = new Ledger(from, maxSubjects);
    for (const chunk of unreadable) ledger.add('chunk', chunk, 1);
    await forEachSlot(source, async (at) => {
      const summary = await scanSlot(source, at, ledger.add);
      if (from > 0) return;
      checked[COUNTED[at.tier]] += summary.books.usage.counted.entries;
      const corrections = [...summary.books.corrections()];
      if (summary.still)
        for (const correction of corrections) ofUsage.push(wrongBookkeeping(at, correction));
      else if (corrections.length > 0) checked.busy++;
    });
    const unbalanced = ledger.unbalanced();
    while (unbalanced.length > 0) {
      progress?.(`reading ${unbalanced.length} suspects again`);
      let suspects: Suspect[] = unbalanced.splice(0, SUSPECTS_AT_ONCE);
      for (let attempt = 0; attempt < CONFIRMATION_ATTEMPTS && suspects.length > 0; attempt++) {
        const confirmation = await confirmAll(source, suspects, unreadable, patienceMs);
        add(confirmation.findings);
        suspects = confirmation.busy;
      }
      checked.busy += suspects.length;
    }
    from = ledger.to;
  }
  add(ofUsage);
}

/**
 * Leaves out the repairs that rest on rows which are themselves in doubt. The next pass sees to
 * them.
 */
function safeNow(findings: Finding[]): Finding[] {
  const ofCopies = findings.filter(({ kind }) => kind === 'copies-differ');
  if (ofCopies.length > 0) return ofCopies;
  // A name in the wrong place may be a duplicate, so nothing can be counted by names before it is
  // gone.
  if (findings.some(({ kind }) => kind === 'misplaced-entries'))
    return findings.filter(({ kind }) => OF_SHARDS.includes(kind));
  const chunksMayHaveOwners = findings.some(
    ({ kind }) => kind === 'wrong-layout' || kind === 'missing-attributes',
  );
  return findings.filter(({ kind }) => !(kind === 'orphan-chunk' && chunksMayHaveOwners));
}

/**
 * A repair may have to wait for another, as a directory's does for its parent's. True if any took
 * effect.
 */
async function repairAll(repairer: Repairer, findings: Finding[]): Promise<boolean> {
  let waiting = safeNow(findings);
  let changed = false;
  for (
    let before = Number.POSITIVE_INFINITY;
    waiting.length < before;
    changed ||= waiting.length < before
  ) {
    before = waiting.length;
    const failed: Finding[] = [];
    for (const finding of waiting) if (!(await finding.repair?.(repairer))) failed.push(finding);
    waiting = failed;
  }
  return changed;
}

/**
 * Checks a cluster, which may be in use. docs/failures.md says what is checked, and what a repair
 * does.
 */
export async function fsck(source: FsckSource, options: FsckOptions = {}): Promise<FsckReport> {
  const { uid = 0, gid = 0 } = options.owner ?? {};
  const repairer = new Repairer(source, { uid, gid });
  const problems = new Map<string, Problem>();
  for (let pass = 1, healedChunks = 0; ; pass++) {
    const checked: Checked = {
      directories: 0,
      entries: 0,
      chunks: 0,
      healedChunks,
      busy: 0,
      findings: [],
    };
    let complete = true;
    try {
      await check(source, options, checked);
    } catch (error) {
      if (!(error instanceof UnreadableSlot)) throw error;
      checked.findings.push({
        kind: 'unreadable-slot',
        subject: 'cluster',
        path: null,
        message: error.message,
      });
      complete = false;
    }
    const { findings, ...counts } = checked;
    ({ healedChunks } = counts);
    if (complete) for (const problem of problems.values()) problem.repaired = true;
    for (const { kind, subject, path, message } of findings)
      problems.set(`${kind} ${subject} ${path}`, { kind, subject, path, message, repaired: false });

    if (options.repair && complete && pass < MAX_PASSES && findings.some(({ repair }) => repair)) {
      options.progress?.(`repairing ${findings.length} problems`);
      const wasLastResort = repairer.lastResort;
      repairer.lastResort = !(await repairAll(repairer, findings));
      if (!(wasLastResort && repairer.lastResort)) continue;
    }
    return { clean: findings.length === 0, ...counts, problems: [...problems.values()] };
  }
}
