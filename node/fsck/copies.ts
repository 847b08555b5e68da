import { findMember } from '../../core/cluster/table.ts';
import { sleep } from '../../core/environment.ts';
import { scrub } from '../inspection/routes.ts';
import {
  describeSlot,
  type FsckSource,
  forEachSlot,
  reading,
  type SlotName,
} from '../inspection/source.ts';
import type { Scrubbed } from '../replica/scrub.ts';
import { idInKey } from '../schema/keys.ts';
import { sharersOf } from './aliases.ts';
import type { Finding } from './findings.ts';

const HEALING_POLL_MS = 500;
const SCRUBS = { index: scrub('index'), mds: scrub('mds'), osd: scrub('osd') };

export interface CopiesChecked {
  findings: Finding[];
  /** Chunks that some in-sync copy can neither read nor get from another. */
  unreadable: Set<number>;
  /** Chunk files that failed their checksum, and were replaced from another copy. */
  healedChunks: number;
}

async function* scrubSlot(
  source: FsckSource,
  at: SlotName,
  { heal }: { heal: boolean },
): AsyncGenerator<Scrubbed> {
  for (let next: string | null = ''; next !== null; ) {
    const args = { slot: at.slot, from: next, heal };
    const page: Scrubbed = await reading(at, () => source.call(SCRUBS[at.tier], args));
    yield page;
    next = page.next;
  }
}

/**
 * The operator has the copy filled again. It is out of the comparison from the moment that begins.
 */
async function heal(source: FsckSource, at: SlotName, patienceMs: number): Promise<boolean> {
  const { clock } = source.environment;
  for (const deadline = clock.monotonicMs() + patienceMs; clock.monotonicMs() < deadline; ) {
    let agreed = true;
    for await (const page of scrubSlot(source, at, { heal: true }))
      agreed &&= page.disagreeing.length === 0;
    if (agreed) return true;
    await sleep(clock, HEALING_POLL_MS);
  }
  return false;
}

/** Has every in-sync copy verify its checksums and compare its rows with the primary's. */
export async function checkCopies(source: FsckSource, patienceMs: number): Promise<CopiesChecked> {
  const checked: CopiesChecked = { findings: [], unreadable: new Set(), healedChunks: 0 };
  await forEachSlot(source, async (at) => {
    const disagreeing = new Set<string>();
    for await (const page of scrubSlot(source, at, { heal: false })) {
      for (const id of page.disagreeing)
        disagreeing.add(findMember(source.table(at.tier), id)?.name ?? id);
      for (const lost of page.lostBlobs.map((key) => idInKey(key)))
        for (const chunk of [lost, ...(await sharersOf(source, lost))])
          checked.unreadable.add(chunk);
      checked.healedChunks += page.healedBlobs;
    }
    if (disagreeing.size === 0) return;
    checked.findings.push({
      kind: 'copies-differ',
      subject: describeSlot(at),
      path: null,
      message: `the copy on ${[...disagreeing].join(' and ')} differs from the primary's`,
      repair: () => heal(source, at, patienceMs),
    });
  });
  return checked;
}
