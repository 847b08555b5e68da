import { featureLevelOf } from '../../../core/cluster/feature-level.ts';
import { findMember, type Tables } from '../../../core/cluster/table.ts';
import type { Process } from '../engine/process.ts';

/** No member ever runs code that is below the feature level of any table. */
export class NoOldMember {
  readonly #running = new Map<Process, { member: string; supportedLevel: number }>();

  watch(process: Process, member: string, supportedLevel: number): void {
    this.#running.set(process, { member, supportedLevel });
    process.onKill.add(() => this.#running.delete(process));
  }

  /** To be called whenever a server starts or a table is stored. */
  findViolation(stored: Tables): string | undefined {
    const tables = Object.values(stored);
    const level = Math.max(...tables.map(featureLevelOf));
    for (const { member, supportedLevel } of this.#running.values()) {
      if (supportedLevel < level && tables.some((table) => findMember(table, member)))
        return `${member} runs code of level ${supportedLevel} in a cluster of level ${level}`;
    }
    return undefined;
  }
}
