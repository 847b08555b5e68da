import type { Role } from '../../../core/cluster/table.ts';
import type { Primary } from '../../../node/replica/primary.ts';
import type { Server } from '../../../node/server/server.ts';
import type { Process } from '../engine/process.ts';

/** `run` does its work before it returns, or refuses. */
function wouldAnswer(primary: Primary): boolean {
  let answered = false;
  primary.run(() => (answered = true)).catch(() => {});
  return answered;
}

/**
 * From the moment a slot is served in one epoch, no primary of an earlier one would answer a read,
 * even a paused one.
 */
export class SinglePrimary {
  readonly #tiers = new Map<Role, { servers: Map<Server, string>; newest: Primary[] }>();

  watch(server: Server, process: Process, role: Role): void {
    const tier = this.#tiers.get(role) ?? { servers: new Map<Server, string>(), newest: [] };
    this.#tiers.set(role, tier);
    tier.servers.set(server, process.machine.name);
    process.onKill.add(() => tier.servers.delete(server));

    const checkDeposed = (primary: Primary, holder: Server): void => {
      const { epoch } = tier.newest[primary.slot] ?? primary;
      if (primary.epoch >= epoch || !wouldAnswer(primary)) return;
      const old = `${tier.servers.get(holder)} in epoch ${primary.epoch}`;
      throw new Error(
        `two primaries: ${role} slot ${primary.slot} is served in epoch ${epoch}, and still by ${old}`,
      );
    };
    process.afterStep = () => {
      for (const primary of server.replica.slots.serving()) {
        checkDeposed(primary, server);
        if (primary.epoch <= (tier.newest[primary.slot]?.epoch ?? 0)) continue;
        tier.newest[primary.slot] = primary;
        for (const other of tier.servers.keys())
          for (const rival of other.replica.slots.serving()) checkDeposed(rival, other);
      }
    };
  }
}
