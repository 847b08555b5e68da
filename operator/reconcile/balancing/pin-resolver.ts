import type { Table } from '../../../core/cluster/table.ts';
import { escapeControls } from '../../../core/display.ts';
import { describeDirectories } from '../../../core/protocol/placement-operations.ts';
import { name as nameSchema } from '../../../core/protocol/values.ts';
import type { Router } from '../../../core/routing/router.ts';
import type { PinSpec } from '../../api/balancing.ts';
import type { Finding } from '../../plan/findings.ts';
import type { TierSpec } from '../../plan/observation.ts';
import type { World } from '../../plan/observed-state.ts';

const namesIn = ({ path }: PinSpec): Buffer[] =>
  path.split('/').flatMap((name) => (name === '' ? [] : [Buffer.from(name)]));

/** Finds the directories that the paths of the pins name now. */
export class PinResolver {
  readonly #router: Router;
  /** By path; null where there is no directory. */
  #ids = new Map<string, number | null>();

  constructor(router: Router) {
    this.#router = router;
  }

  async resolve(pins: PinSpec[]): Promise<void> {
    const possible = pins.filter((pin) =>
      namesIn(pin).every((name) => nameSchema.safeParse(name).success),
    );
    const directories = possible.map(namesIn);
    const found =
      directories.length > 0 ? await this.#router.call(describeDirectories, { directories }) : [];
    this.#ids = new Map(pins.map((pin) => [pin.path, found[possible.indexOf(pin)]?.id ?? null]));
  }

  /**
   * The pins that the table should have, and what is wrong with the others. `wanted` is undefined
   * until every path has been looked up: a new operator must not drop the pins that the table has.
   */
  judge(
    { cluster, pools }: World,
    table: Table | undefined,
  ): { wishes: TierSpec['pins']; findings: Finding[] } {
    const pins = cluster.spec.pins ?? [];
    const wishes: NonNullable<TierSpec['pins']> = [];
    const findings: Finding[] = [];
    for (const { path, pool } of pins) {
      const directory = this.#ids.get(path);
      const note = (reason: Finding['reason'], problem: string): unknown =>
        findings.push({
          reason,
          message: `the pin of ${escapeControls(path.slice(0, 256))} ${problem}`,
          tier: 'mds',
        });
      const hasPool = pools.some(
        ({ kind, metadata, spec }) =>
          kind === 'MdsPool' && metadata.name === pool && spec.replicas > 0,
      );
      if (!hasPool)
        note(
          'BadPin',
          `names ${pool}, and this cluster has no such MdsPool with replicas; apply one, or remove the pin`,
        );
      else if (directory === null)
        note('BadPin', 'names no directory; create it, or remove the pin');
      else if (wishes.some((pin) => pin.directory === directory))
        note('BadPin', 'appears twice; remove one');
      else {
        if (directory !== undefined) wishes.push({ directory, pool });
        const slots = table?.pins?.find(
          (pin) => pin.directory === directory && pin.pool === pool,
        )?.slots;
        const own = new Set(
          table?.members.filter((member) => member.pool === pool).map(({ id }) => id),
        );
        if (!slots?.every((slot) => own.has(table?.slots[slot]?.primary as string)))
          note('PinPending', `waits for ${pool} to lead its slots`);
      }
    }
    return { wishes: pins.every(({ path }) => this.#ids.has(path)) ? wishes : undefined, findings };
  }
}
