import type { Table } from '../../core/cluster/table.ts';
import type { Environment } from '../../core/environment.ts';
import { fromFailure } from '../../core/errors.ts';
import { MiB } from '../../core/limits.ts';
import { identityOf, type OnSubject } from '../../core/protocol/identity.ts';
import type { Leased, LeaseRequest, Recall } from '../../core/protocol/lease.ts';
import type { Operation } from '../../core/protocol/operation.ts';
import type { Granted } from '../../core/protocol/values.ts';
import { LeaseCache } from '../../core/routing/lease-cache.ts';
import type { Router } from '../../core/routing/router.ts';
import type { Peer } from '../../core/wire/acceptor.ts';
import { Leases } from '../replica/leases/leases.ts';
import type { Grants } from '../service/grants.ts';

const CACHE_BYTES = 64 * MiB;

/**
 * Answers reads of a hot directory that another server leads. It is a client of that primary with a
 * large cache, under the same leases as any client, and it passes leases and recalls on to its own
 * clients.
 */
export class Reader {
  readonly leases: Leases;
  readonly #environment: Environment;
  readonly #router: Router;
  readonly #grants: Grants;
  readonly #cache: LeaseCache;

  constructor(environment: Environment, router: Router, grants: Grants) {
    this.#environment = environment;
    this.#router = router;
    this.#grants = grants;
    this.#cache = new LeaseCache(environment.clock, CACHE_BYTES);
    this.leases = new Leases(environment.clock, environment.randomBytes(6).toString('base64'));
  }

  async serve(
    operation: Operation<OnSubject, unknown>,
    args: OnSubject,
    peer: Peer,
    table: Table,
    wanted: LeaseRequest | undefined,
  ): Promise<unknown> {
    const { claims } = peer;
    if (args.directory) this.#grants.directory(claims, args.directory);
    else this.#grants.file(claims, args.file as Granted);
    const staleMs = table.readerStalenessMs || undefined;
    const key = `${staleMs} ${this.#grants.holderOf(claims)} ${identityOf(operation, args)}`;

    let entry = this.#cache.get<Leased<unknown>>(key);
    let reply = entry?.value;
    if (!reply && this.#cache.admits(key)) {
      const ticket = this.#cache.ticket();
      reply = await this.#router.callLeased(operation, args, { onBehalfOf: claims, staleMs });
      if (reply.lease) entry = this.#cache.put(ticket, key, reply, reply.lease);
    }
    reply ??= {
      result: await this.#router.call(operation, args, { onBehalfOf: claims }),
      lease: null,
    };

    if (!wanted) {
      if (reply.failure) throw fromFailure(reply.failure);
      return reply.result;
    }
    if (!entry || staleMs) return { ...reply, lease: null };
    const now = this.#environment.clock.monotonicMs();
    const limits = { slotLeaseMs: entry.slotLease.until - now, leaseMs: entry.until - now };
    return {
      ...reply,
      lease: this.leases.grant(entry.slotLease.id, peer, wanted, entry.topics, limits),
    };
  }

  async recall({ topics, writer }: Recall, table: Table | undefined): Promise<void> {
    this.#cache.recall(topics);
    // With no writer, the primary is giving up its slot.
    const waitsForClients = writer === undefined || table?.consistency !== 'timeout';
    await this.leases.recall(topics, {
      client: writer,
      waitsForClients,
      waitsForStaleReaders: true,
    });
  }
}
