import { recallJournal } from '../../core/protocol/journal-operations.ts';
import type { Router } from '../../core/routing/router.ts';
import type { Delegated } from '../namespace/delegation.ts';

const MAX_UNDER_WAY = 1024;

/**
 * Tells mounts, by way of the index, that someone waits for what is delegated to them. A recall may
 * be lost: the request that waits is sent again, and causes another.
 */
export class JournalRecalls {
  readonly #router: Router;
  readonly #underWay = new Set<string>();

  constructor(router: Router) {
    this.#router = router;
  }

  send({ session, directory }: Delegated): void {
    const isDue = !this.#underWay.has(session) && this.#underWay.size < MAX_UNDER_WAY;
    if (!isDue || !this.#router.allows(recallJournal)) return;
    this.#underWay.add(session);
    const forget = (): boolean => this.#underWay.delete(session);
    this.#router.call(recallJournal, { session, directory }).then(forget, forget);
  }
}
