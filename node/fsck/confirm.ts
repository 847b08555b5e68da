import { encode } from '../../core/codec.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { sleep } from '../../core/environment.ts';
import { pauseReshards, RESHARD_PAUSE_MS } from '../index/reshard-gate.ts';
import {
  type FsckSource,
  forEachSlot,
  INDEX,
  PARALLEL_CALLS,
  reading,
} from '../inspection/source.ts';
import type { Effect } from '../schema/keys.ts';
import { LIVE_ROW } from '../schema/rows.ts';
import { chunkAnchors, judgeChunk } from './chunks.ts';
import { bestPlace, directoryAnchors, judgeDirectory } from './directories.ts';
import { EVIDENCE, type Evidence, type Subject, type Witness } from './evidence.ts';
import { fileAnchors, judgeFile } from './files.ts';
import type { Finding } from './findings.ts';
import { Paths } from './paths.ts';
import { scanSlot } from './scan.ts';
import { settle } from './transactions.ts';

/**
 * A subject's anchors are a few rows, one of which changes whenever any row about the subject does.
 */
const ANCHORS = { file: fileAnchors, directory: directoryAnchors, chunk: chunkAnchors };
/**
 * Times are stored in milliseconds, so a change this much later cannot leave an anchor as it was.
 */
const CLOCK_STEP_MS = 5;

export interface Suspect {
  subject: Subject;
  id: number;
}

export interface Confirmation {
  findings: Finding[];
  /** They changed meanwhile, so their rows were not of one moment. */
  busy: Suspect[];
}

/**
 * A scan reads slots at different moments, so on a live cluster it suspects much that is sound.
 * Here a suspect's rows are gathered again, between two readings of its anchors and with no
 * transaction half done. If the anchors have not changed, those rows all held at once, and what is
 * wrong with them is really wrong.
 */
export async function confirmAll(
  source: FsckSource,
  suspects: Suspect[],
  unreadable: Set<number>,
  patienceMs: number,
): Promise<Confirmation> {
  const { clock } = source.environment;
  const stamp = await reading(INDEX, () => source.call(pauseReshards, { paused: true }));
  const renew = (): void => {
    source.call(pauseReshards, { paused: true }).catch(() => {});
    cancel = clock.after(RESHARD_PAUSE_MS / 3, renew);
  };
  let cancel = clock.after(RESHARD_PAUSE_MS / 3, renew);
  const confirmation = await confirmWithoutReshards(
    source,
    suspects,
    unreadable,
    patienceMs,
  ).finally(() => cancel());
  const unchanged =
    stamp === (await reading(INDEX, () => source.call(pauseReshards, { paused: false })));
  return unchanged ? confirmation : { findings: [], busy: suspects };
}

async function confirmWithoutReshards(
  source: FsckSource,
  suspects: Suspect[],
  unreadable: Set<number>,
  patienceMs: number,
): Promise<Confirmation> {
  const gathered: { [S in Subject]: Map<number, Evidence[S]> } = {
    file: new Map(),
    directory: new Map(),
    chunk: new Map(),
  };
  const watch = <S extends Subject>(subject: S, id: number): unknown =>
    gathered[subject].set(id, new EVIDENCE[subject]() as Evidence[S]);
  const anchors = new Map<Suspect, Effect[]>(suspects.map((suspect) => [suspect, []]));
  await forEachParallel(suspects, PARALLEL_CALLS, async (suspect) => {
    const { subject, id } = suspect;
    const rows = await ANCHORS[subject](source, id);
    anchors.set(suspect, rows);
    watch(subject, id);
    // A chunk is reported by its file's path.
    const live = subject === 'chunk' && rows.find(([key]) => key === LIVE_ROW.key(id))?.[1];
    if (live) watch('file', LIVE_ROW.decode(live).file);
  });

  await sleep(source.environment.clock, CLOCK_STEP_MS);
  const tell: Witness = (subject, id, _, note) => {
    const evidence = gathered[subject].get(id);
    if (evidence) note(evidence);
  };
  const before = await settle(source, patienceMs);
  if (before.length > 0) return { findings: before, busy: suspects };
  await forEachSlot(source, async (at) => void (await scanSlot(source, at, tell)));
  const after = await settle(source, patienceMs);
  if (after.length > 0) return { findings: after, busy: suspects };

  const busy = new Set<Suspect>();
  await forEachParallel(anchors, PARALLEL_CALLS, async ([suspect, rows]) => {
    if (!encode(await ANCHORS[suspect.subject](source, suspect.id)).equals(encode(rows)))
      busy.add(suspect);
  });

  const paths = new Paths(source);
  for (const [id, directory] of gathered.directory) {
    const place = bestPlace(directory);
    if (place) paths.assume(id, place);
  }
  const judge = ({ subject, id }: Suspect, rows: Effect[]): Promise<Finding[]> => {
    const of = <S extends Subject>(kind: S): Evidence[S] => gathered[kind].get(id) as Evidence[S];
    if (subject === 'file') return judgeFile(id, of(subject), rows, paths);
    if (subject === 'directory')
      return judgeDirectory(id, of(subject), rows, paths, source.table('mds').slots.length);
    const { live } = of(subject);
    return judgeChunk(
      id,
      of(subject),
      live && gathered.file.get(live.file),
      unreadable.has(id),
      paths,
    );
  };
  const findings: Finding[] = [];
  for (const [suspect, rows] of anchors)
    if (!busy.has(suspect)) findings.push(...(await judge(suspect, rows)));
  return { findings, busy: [...busy] };
}
