import { Random } from '../engine/random.ts';
import { FileSystem } from '../model/file-system.ts';
import { type Instant, isFailure, RESTART, type Step } from '../model/steps.ts';
import type { Call } from './history.ts';

const SHORT_SEARCHES = 64;
const SHORT_POINTS = 20_000;
const MAX_POINTS = 2_000_000;

/**
 * How far a call has come. Each is made once, so the model is replayed only for results that are
 * new.
 */
class Progress {
  static #made = 0;
  readonly id = ++Progress.#made;
  readonly call: Call;
  /** Undefined once the call has ended. */
  readonly step: Step | undefined;
  /** It ended otherwise than the client was told. */
  readonly refuted: boolean;
  readonly #results: string[];
  readonly #next = new Map<string, Progress>();

  constructor(call: Call, results: string[] = []) {
    const behaviour = call.operation.behave(call.outcome);
    let next = behaviour.next('');
    for (const result of results) next = behaviour.next(result);
    this.call = call;
    this.step = next.done ? undefined : next.value;
    this.refuted =
      next.done === true && (next.value === RESTART || next.value !== (call.outcome ?? next.value));
    this.#results = results;
  }

  /** An earlier step has found this node. */
  knows(node: string): boolean {
    return this.#results.includes(node);
  }

  after(result: string): Progress {
    const next = this.#next.get(result) ?? new Progress(this.call, [...this.#results, result]);
    this.#next.set(result, next);
    return next;
  }
}

interface Point {
  state: FileSystem;
  /** The calls that have begun and have steps left, those that return first in front. */
  open: Progress[];
  /** How many calls have begun. */
  begun: number;
}

/**
 * Whichever way it is explained, it leaves the state alone. Opening a file that is then lost may
 * have created it.
 */
const isInert = ({ operation, outcome = '' }: Call): boolean =>
  !operation.changes || (isFailure(outcome) && outcome !== 'ESTALE');

function resultsOf({ step }: Progress, now: Instant): string[] {
  return typeof step === 'function'
    ? [step(now)]
    : Array.from({ length: step ?? 0 }, (_, at) => `${at}`);
}

function canEnd(progress: Progress, state: FileSystem): boolean {
  if (progress.step === undefined) return !progress.refuted;
  return resultsOf(progress, { state }).some((result) => canEnd(progress.after(result), state));
}

/**
 * Begins the calls that may have begun by now. An inert one that the present state explains ends at
 * once, since no other order could do better; without that, the orders of overlapping reads would
 * swamp the search.
 */
function advance(point: Point, starts: Progress[]): void {
  const remains = (progress: Progress): boolean =>
    !(isInert(progress.call) && canEnd(progress, point.state));
  const open = point.open.filter(remains);
  const due = (): number => open[0]?.call.returnedAt ?? Infinity;
  for (
    let start = starts[point.begun];
    start && start.call.calledAt < due();
    start = starts[++point.begun]
  ) {
    const { returnedAt } = start.call;
    if (remains(start))
      open.splice(open.findLastIndex(({ call }) => call.returnedAt <= returnedAt) + 1, 0, start);
  }
  point.open = open;
  point.state = point.state.withoutNameless((file) =>
    open.some((progress) => progress.knows(file)),
  );
}

function* stepsOf(movers: Progress[], { state, open, begun }: Point): Generator<Point> {
  for (const progress of movers) {
    const now: Instant = { state };
    for (const next of resultsOf(progress, now).map((result) => progress.after(result))) {
      // A call without an outcome that fails might as well not have got that far.
      if (
        next.refuted ||
        (next.step === undefined && next.call.outcome === undefined && now.state === state)
      )
        continue;
      const rest = open.flatMap((other) =>
        other !== progress ? other : next.step === undefined ? [] : next,
      );
      yield { state: now.state, open: rest, begun };
    }
  }
}

function* successorsOf(point: Point, hurried: Set<Call>): Generator<Point> {
  const first = point.open.filter(({ call }) => hurried.has(call));
  for (const next of stepsOf(first, point)) {
    const hasOnlyOpened = next.open.length === point.open.length;
    if (hasOnlyOpened || next.state === point.state) yield next;
  }
  yield* stepsOf(point.open, point);
}

/** Where a search got furthest, and whether it had tried everything. */
interface Impasse {
  call: Call;
  state: FileSystem;
  exhausted: boolean;
}

/**
 * What spares a search from going far back. It may then miss an order, but any that it finds is a
 * true one.
 */
interface Guesses {
  hurried: Set<Call>;
  /**
   * Where in its file each cell was read. A wrong order of two appends would otherwise show only at
   * that read.
   */
  places: Map<string, number>;
}

function placesIn(history: Call[]): Guesses['places'] {
  const reads = history.flatMap(({ outcome }) =>
    outcome?.startsWith('[') ? [JSON.parse(outcome) as number[]] : [],
  );
  return new Map(
    reads.flatMap((cells) =>
      cells.flatMap((cell, place) => (cell ? [[String.fromCharCode(cell), place] as const] : [])),
    ),
  );
}

/**
 * Depth first. Steps are taken as late as possible, except that `hurried` calls find their files,
 * or make them, at once.
 */
function search(
  starts: Progress[],
  { hurried, places }: Guesses,
  limit: number,
): Impasse | undefined {
  const seen = new Map<string, Set<string>>();
  const stack: Iterator<Point>[] = [[{ state: new FileSystem(), open: [], begun: 0 }].values()];
  let furthest: Omit<Impasse, 'exhausted'> | undefined;

  for (let points = 0; stack.length > 0 && points < limit; points++) {
    const next = (stack.at(-1) as Iterator<Point>).next();
    if (next.done) {
      stack.pop();
      continue;
    }
    const point = next.value;
    if (places.size > 0 && point.state.hasCellElsewhere(places)) continue;
    advance(point, starts);
    const call = point.open[0]?.call;
    if (call?.outcome === undefined) return undefined;
    if (call.returnedAt > (furthest?.call.returnedAt ?? 0)) furthest = { call, state: point.state };

    const key = `${point.begun} ${point.open.map(({ id }) => id)}`;
    const alike = seen.get(point.state.key) ?? new Set();
    if (alike.has(key)) continue;
    seen.set(point.state.key, alike.add(key));
    stack.push(successorsOf(point, hurried));
  }
  return { ...(furthest as Omit<Impasse, 'exhausted'>), exhausted: stack.length === 0 };
}

/**
 * Searches for an order of the calls' steps that keeps each step between its call and its return,
 * and gives every outcome that was seen. Returns what is wrong if there is none.
 */
export function findViolation(history: Call[]): string | undefined {
  const starts = history
    .filter(({ operation, outcome }) => operation.changes || outcome !== undefined)
    .map((call) => new Progress(call));
  const random = new Random(history.length);
  for (let attempt = 0; ; attempt++) {
    // A long call may have found its file early on. Going back that far takes too long, so new
    // searches guess which.
    const isLast = attempt === SHORT_SEARCHES;
    const guesses = attempt > 0 && !isLast;
    const hurried = new Set(history.filter(() => guesses && attempt > 1 && random.chance(0.5)));
    const places = placesIn(guesses ? history : []);
    const impasse = search(starts, { hurried, places }, isLast ? MAX_POINTS : SHORT_POINTS);
    if (!impasse) return undefined;
    if (impasse.exhausted && !guesses) return `not linearizable: ${describe(impasse)}`;
    if (isLast)
      return `no order of the calls was found in ${MAX_POINTS} tries; ${describe(impasse)}`;
  }
}

function describe({ call, state }: Impasse): string {
  const model = state.key.replace(/[^ -~]/g, (cell) => `<${cell.charCodeAt(0)}>`);
  return `nothing explains #${call.calledAt} ${call.operation.title} → ${call.outcome}; the model may have ${model}`;
}
