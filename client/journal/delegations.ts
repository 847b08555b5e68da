import { clusterLevelOf, FEATURE_LEVELS } from '../../core/cluster/feature-level.ts';
import type { Directory } from '../../core/protocol/index-operations.ts';
import type { CallKind } from '../../core/protocol/procedure.ts';
import type { Located } from '../../core/protocol/values.ts';
import type { Cluster } from '../cluster/cluster.ts';
import type { Batch } from './batch.ts';
import { Delegation } from './delegation.ts';
import type { LocalShard } from './local-directory.ts';
import { Policy } from './policy.ts';
import { DECLINED, Missing } from './signals.ts';

/** A change waits for at most so many things, and is then left to the servers. */
const MAX_ATTEMPTS = 64;

/** A directory as the caller knows it. */
export interface DirectoryRef {
  id: number;
  /** As the index has it, for root. It must wait for `leaveDirectory` first. */
  resolve(): Promise<Directory>;
}

/** Changes that were acknowledged, and could not be stored. */
export interface Loss {
  directories: Set<number>;
  files: Set<number>;
  error: unknown;
}

export interface DelegationOptions {
  /** False leaves every change to the servers. */
  enabled: boolean;
  /** Whether a program may still reach the file without a name. */
  isInUse(file: number): boolean;
  onLoss(loss: Loss): void;
}

/**
 * A mount's delegations, of which it has one at a time. It begins them, runs changes in them, and
 * keeps the mount's other calls behind its journal.
 *
 * A call that reaches a server for a delegated directory is safe without any help from here: the
 * server recalls the delegation, as it does for another client. Giving it back first only saves
 * time. But the servers know nothing of what is not stored yet, so a caller must `leaveDirectory`
 * before it resolves one by its id, and `settleFile` before it reads one.
 */
export class Delegations {
  readonly cluster: Cluster;
  /** How many journals have failed. */
  losses = 0;
  readonly #options: DelegationOptions;
  readonly #policy: Policy;
  #current: Delegation | undefined;
  #beginning: Promise<boolean> | undefined;

  constructor(cluster: Cluster, options: DelegationOptions) {
    this.cluster = cluster;
    this.#options = options;
    this.#policy = new Policy(cluster.environment.clock);
    cluster.barrier = (kind) => this.#barrier(kind);
  }

  get usable(): Delegation | undefined {
    return this.#current?.isUsable ? this.#current : undefined;
  }

  get isIdle(): boolean {
    return !this.#current && !this.#beginning;
  }

  /**
   * Resolves once all changes so far are durable, and fails if they are lost. Undefined if none
   * waits.
   */
  flush(): Promise<void> | undefined {
    return this.#current?.journal.flush();
  }

  settleFile(file: number): Promise<void> | undefined {
    return this.#current?.journal.settleFile(file);
  }

  /** From now on the servers answer for the file. */
  leaveFile(file: number): void {
    this.#current?.tree.files.delete(file);
  }

  /** After `fsync`. Storing each append of a log takes the journal three calls, and its MDS one. */
  syncedFile(file: number): void {
    if (this.#current?.tree.files.get(file)?.hasAppended) this.leaveFile(file);
  }

  /** Gives everything back if the directory's own row is delegated. */
  leaveDirectory(directory: number): Promise<void> | undefined {
    return this.#current?.tree.directories.has(directory) ? this.#current.end() : undefined;
  }

  /** Gives everything back if any of these is delegated in any way. */
  leave(directories: { id: number }[]): Promise<void> | undefined {
    const current = this.#current;
    return directories.some(({ id }) => current?.tree.has(id)) ? current?.end() : undefined;
  }

  async giveAllBack(): Promise<void> {
    await this.#beginning;
    await this.#current?.end();
  }

  /**
   * The shard, for a change. Throws unless it is delegated. If the change `takesName` away,
   * more such are likely to follow, and the kernel asks about each file first.
   */
  shardFor(delegation: Delegation, at: Located, { takesName = false } = {}): LocalShard {
    const shard = delegation.tree.shard(at);
    if (shard) return shard;
    const taking = delegation.taking(at.id);
    if (taking) throw new Missing(taking);
    const request = this.#policy.requestFor(at.id);
    if (!request) throw DECLINED;
    const taken = delegation.takeShard(at, {
      ...request,
      // A removal that comes from another directory would end the readers' leases here anyway.
      insists: request.insists || (takesName && delegation.isRemoving),
      withDetails: takesName,
    });
    void taken.then((isTaken) => isTaken && this.#policy.granted(at.id));
    throw new Missing(taken);
  }

  isResting(directory: number): boolean {
    return this.#policy.isResting(directory);
  }

  /**
   * Runs a change in these directories, and begins a delegation for it if that is worth while.
   * Undefined means that nothing was done, and that the servers must do it.
   */
  async change<T>(
    parents: DirectoryRef[],
    work: (delegation: Delegation, batch: Batch, parents: Directory[]) => T,
  ): Promise<T | undefined> {
    const [first] = parents;
    const earlier = this.#current?.journal;
    let mayBegin = true;
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const delegation = this.usable;
      if (!delegation) {
        if (!(first && mayBegin && (await this.#begin(first)))) break;
        mayBegin = false;
        continue;
      }
      const rows: Directory[] = [];
      for (const parent of parents)
        rows.push(delegation.tree.directories.get(parent.id)?.row ?? (await parent.resolve()));
      const { backlog } = delegation.journal;
      if (backlog || !delegation.isUsable) {
        await backlog;
        continue;
      }
      if (earlier?.loss) break;
      try {
        const result = work(delegation, delegation.journal.batch(), rows);
        delegation.countChange();
        return result;
      } catch (error) {
        if (!(error instanceof Missing)) throw error;
        if (!(await error.arrived)) break;
      }
    }
    await this.leave(parents);
    // The change may rest on those that were lost while it waited.
    if (earlier?.loss) throw earlier.loss;
    return undefined;
  }

  /** No change may reach the servers before those that were acknowledged earlier. */
  #barrier(kind: CallKind): Promise<void> | undefined {
    return kind === 'read' || kind === 'download' ? undefined : this.flush();
  }

  async #begin(anchor: DirectoryRef): Promise<boolean> {
    const { cluster } = this;
    const buffers = cluster.consistency === 'close-to-open' || cluster.consistency === 'timeout';
    const isKnown = clusterLevelOf(cluster.tables.latest) >= FEATURE_LEVELS.journal;
    if (!(this.#options.enabled && buffers && isKnown)) return false;
    await this.#current?.end();
    if (this.#current) return true;
    if (!this.#beginning && !this.#policy.shouldBegin(anchor.id)) return false;
    this.#beginning ??= this.#open(anchor).finally(() => {
      this.#beginning = undefined;
    });
    return this.#beginning;
  }

  /** Never fails: the change is then made in the usual way, and meets the same trouble there. */
  async #open(anchor: DirectoryRef): Promise<boolean> {
    const { isInUse, onLoss } = this.#options;
    try {
      this.#current = await Delegation.begin(this.cluster, () => anchor.resolve(), {
        isInUse,
        wanted: (directory) => this.#policy.rest(directory, this.#current?.changes ?? 0),
        lost: (batches, error) => {
          this.losses++;
          onLoss({
            directories: new Set(batches.flatMap(({ directories }) => [...directories])),
            files: new Set(batches.flatMap(({ files }) => [...files])),
            error,
          });
        },
        ended: () => {
          this.#policy.ended(this.#current?.changes ?? 0);
          this.#current = undefined;
        },
      });
      return true;
    } catch {
      this.#policy.ended(0);
      return false;
    }
  }
}
