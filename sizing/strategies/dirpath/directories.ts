import { slotOfDirectory } from '../../../core/filesystem/placement.ts';
import { HASH_END, type Shard } from '../../../core/filesystem/shards.ts';
import { planShards, type Scene, type ShardChange } from '../../../operator/plan/load/shards.ts';
import { rankOf } from '../../model/server-counts.ts';
import type { Entry } from '../../model/tree.ts';

interface Part extends Shard {
  entries: Set<Entry>;
}

interface Cut {
  /** In order of their ranges. */
  parts: Part[];
  starts: number[];
  changedAtMs: number;
}

const cutOf = (parts: Part[], changedAtMs = Number.NEGATIVE_INFINITY): Cut => ({
  parts,
  starts: parts.map(({ start }) => start),
  changedAtMs,
});

const partOf = ({ parts, starts }: Cut, { nameHash }: Entry): Part =>
  parts[rankOf(starts, nameHash >>> 0) - 1] as Part;

/** The shards of all directories. The operator's own rules decide how they change. */
export class Directories {
  /** The slots of files' attributes, where those may not be the slots of their entries. */
  readonly homes: Map<Entry, number>;
  readonly #slotCount: number;
  /** Only of the directories that the planner has looked at. */
  readonly #cuts = new Map<Entry, Cut>();

  constructor(slotCount: number, homes: Iterable<[Entry, number]>) {
    this.#slotCount = slotCount;
    this.homes = new Map(homes);
  }

  shardsOf(directory: Entry): Shard[] {
    return this.#cuts.get(directory)?.parts ?? [this.#whole(directory)];
  }

  /** The shard that holds an entry. */
  shardOf(entry: Entry): Shard {
    const cut = this.#cuts.get(entry.parent);
    return cut ? partOf(cut, entry) : this.#whole(entry.parent);
  }

  entriesIn(directory: Entry, start: number): number {
    const cut = this.#cuts.get(directory);
    return (
      (cut ? cut.parts[rankOf(cut.starts, start) - 1]?.entries.size : directory.children?.size) ?? 0
    );
  }

  /** Starts to keep a directory's shards, as yet without entries. */
  track(directory: Entry, shards = this.shardsOf(directory)): void {
    this.#cuts.set(directory, cutOf(shards.map((shard) => ({ ...shard, entries: new Set() }))));
  }

  /** Returns how many entries its shard now has. */
  enter(entry: Entry): number {
    const cut = this.#cuts.get(entry.parent);
    return cut ? partOf(cut, entry).entries.add(entry).size : (entry.parent.children?.size ?? 0);
  }

  /** Its attributes stay behind. */
  leave(entry: Entry): void {
    this.#leaveAttributes(entry, this.shardOf(entry));
    const cut = this.#cuts.get(entry.parent);
    if (cut) partOf(cut, entry).entries.delete(entry);
  }

  remove(entry: Entry): void {
    this.leave(entry);
    this.homes.delete(entry);
    this.#cuts.delete(entry);
  }

  /** Makes the changes that the planner wants next. */
  reshard(directory: Entry, scene: Scene, nowMs: number): void {
    if (!this.#cuts.has(directory)) {
      this.track(directory);
      for (const entry of directory.list()) this.enter(entry);
    }
    const { parts, changedAtMs } = this.#cuts.get(directory) as Cut;
    const ancestors: number[] = [];
    for (let at = directory; !at.isRoot; at = at.parent) ancestors.push(at.parent.directoryId);
    const counted = {
      id: directory.directoryId,
      path: Buffer.alloc(0),
      ancestors,
      shards: [...parts],
      counts: new Map(parts.map(({ start, entries }) => [start, entries.size])),
      cooling: nowMs - changedAtMs < scene.spec.cooldownSeconds * 1000,
    };
    const changes = planShards(counted, scene);
    for (const change of changes) this.#apply(parts, change);
    if (changes.length > 0) this.#cuts.set(directory, cutOf(parts, nowMs));
  }

  #whole({ directoryId }: Entry): Shard {
    return { start: 0, end: HASH_END, slot: slotOfDirectory(directoryId, this.#slotCount) };
  }

  #apply(parts: Part[], { shard, action, to = shard.slot }: ShardChange): void {
    const at = parts.findIndex(({ start }) => start === shard.start);
    const part = parts[at] as Part;
    const start = action === 'split' ? Math.ceil((part.start + part.end) / 2) : part.start;
    if (start === part.end) return;
    const target =
      action === 'merge'
        ? (parts[at - 1] as Part)
        : { start, end: 0, slot: to, entries: new Set<Entry>() };
    for (const entry of part.entries) {
      if (entry.nameHash >>> 0 < start) continue;
      this.#leaveAttributes(entry, part);
      part.entries.delete(entry);
      target.entries.add(entry);
    }
    target.end = part.end;
    part.end = start;
    parts.splice(at, 1, ...{ split: [part, target], move: [target], merge: [] }[action]);
  }

  #leaveAttributes(entry: Entry, { slot }: Shard): void {
    if (!entry.children && !this.homes.has(entry)) this.homes.set(entry, slot);
  }
}
