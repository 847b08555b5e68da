import { allows } from '../../core/cluster/feature-level.ts';
import { packTable, readersOf, type Table } from '../../core/cluster/table.ts';
import { DirPathError, hasCode, toFailure } from '../../core/errors.ts';
import type { OnSubject } from '../../core/protocol/identity.ts';
import type { Lease, Leased } from '../../core/protocol/lease.ts';
import {
  type Envelope,
  isRemembered,
  MAX_DONE_PER_REQUEST,
  type Operation,
} from '../../core/protocol/operation.ts';
import type { CallKind } from '../../core/protocol/procedure.ts';
import { parseArgs } from '../../core/protocol/procedure.ts';
import { type Claims, isUnconfined } from '../../core/security/keys.ts';
import type { Peer } from '../../core/wire/acceptor.ts';
import type { Leases } from '../replica/leases/leases.ts';
import { runOnce } from '../replica/results.ts';
import type { Slots } from '../replica/slots.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import type { Call, Route } from '../service/service.ts';
import type { LoadMeter } from './load.ts';
import type { Reader } from './reader.ts';
import type { Read } from './repeats.ts';

const CLIENT_ID = /^[!-~]{1,32}$/;

export interface Destination {
  member: string;
  table: Table | undefined;
  slots: Slots;
  leases: Leases;
  reader: Reader;
  load: LoadMeter;
}

export function checkKey(kind: CallKind, claims: Claims): void {
  if (claims.kind === 'cluster') return;
  if (kind === 'peer') throw new DirPathError('EPERM', 'this needs the cluster key');
  if (kind === 'admin' && !isUnconfined(claims))
    throw new DirPathError('EPERM', 'this needs an unconfined key');
  if ((kind === 'write' || kind === 'upload') && claims.readOnly) throw new DirPathError('EROFS');
}

const isClientId = (id: unknown): boolean => typeof id === 'string' && CLIENT_ID.test(id);

function isRequestId(id: unknown): boolean {
  if (!Array.isArray(id)) return false;
  const [client, number, , done] = id;
  const isDone =
    Array.isArray(done) && done.length <= MAX_DONE_PER_REQUEST && done.every(Number.isSafeInteger);
  return isClientId(client) && isDone && Number.isSafeInteger(number);
}

function parseEnvelope(
  operation: Operation<unknown, unknown>,
  body: unknown,
  claims: Claims,
): Envelope {
  const { kind } = operation;
  const [version, args, id, lease, onBehalfOf] = (Array.isArray(body) ? body : []) as Envelope;
  const leaseFits =
    !lease ||
    ((kind === 'read' || operation.leases) &&
      isClientId(lease.client) &&
      (claims.kind === 'cluster' || lease.staleMs === undefined));
  if (
    typeof version !== 'number' ||
    (isRemembered(kind) && !isRequestId(id)) ||
    !leaseFits ||
    (onBehalfOf && claims.kind !== 'cluster')
  ) {
    throw new DirPathError('EINVAL', 'malformed request');
  }
  return [version, parseArgs(operation, args), isRemembered(kind) ? id : null, lease, onBehalfOf];
}

/** The lease is granted in the very step that reads, so that no write can come between them. */
async function underLease(
  runPlainly: Call['run'],
  grant: (batch: WriteBatch) => Lease | null,
  handle: (run: Call['run']) => Promise<unknown>,
): Promise<Leased<unknown>> {
  let lease: Lease | null = null;
  const run: Call['run'] = (work) =>
    runPlainly((batch) => {
      lease = null;
      try {
        const result = work(batch);
        lease = grant(batch);
        return result;
      } catch (error) {
        if (hasCode(error, 'ENOENT')) lease = grant(batch);
        throw error;
      }
    });
  try {
    return { result: await handle(run), lease };
  } catch (error) {
    if (!lease || !hasCode(error, 'ENOENT')) throw error;
    return { failure: toFailure(error), lease };
  }
}

/**
 * fsck compares answers over time, so none may show a decision that a failover takes back for a
 * moment.
 */
function onStoredState<T>(work: (batch: WriteBatch) => T): (batch: WriteBatch) => T {
  return (batch) => {
    batch.awaitsAll = true;
    return work(batch);
  };
}

/** Checks a request to a slot, and hands it to its handler if the slot is ours. */
export function dispatch(
  { definition: operation, handle }: Route,
  body: unknown,
  peer: Peer,
  own: Destination,
): Promise<unknown> {
  checkKey(operation.kind, peer.claims);
  const [version, args, id, wanted, onBehalfOf] = parseEnvelope(operation, body, peer.claims);
  const { table, member } = own;
  if (!table) throw new DirPathError('EAGAIN', 'the server has no mapping table yet');
  if (!allows(table, operation))
    throw new DirPathError(
      'EAGAIN',
      `the server has not heard of feature level ${operation.level}`,
    );
  const slot = operation.slot(args, table.slots.length);
  if (slot >= table.slots.length) throw new DirPathError('EINVAL', `there is no slot ${slot}`);
  const subject = operation.subject?.(args);
  const read = operation.copyable ? (args as Read) : undefined;
  const readers = subject && read ? readersOf(table, subject.directory) : [];
  const isNews = table.version > Math.max(version, peer.toldVersion);
  const redirect = (): DirPathError => {
    if (isNews) peer.toldVersion = table.version;
    return new DirPathError(
      'EREMOTE',
      `another server owns ${table.tier} slot ${slot}`,
      isNews ? packTable(table) : undefined,
    );
  };

  if (table.slots[slot]?.primary !== member) {
    if (!onBehalfOf && readers.includes(member)) {
      own.load.count(slot, { subject, asReader: true, read });
      return own.reader.serve(
        operation as Operation<OnSubject, unknown>,
        args as OnSubject,
        peer,
        table,
        wanted ?? undefined,
      );
    }
    throw redirect();
  }
  // Nothing else would tell a client of the readers, since the primary it knows is still right.
  if (isNews && !onBehalfOf && readers.length > 0) throw redirect();

  const primary = own.slots.primaryOf(slot);
  // What a reader passes on was counted there as demand for the directory, and is only work for the
  // slot here.
  if (operation.kind !== 'admin')
    own.load.count(slot, {
      subject: onBehalfOf ? undefined : subject,
      isWrite: operation.kind !== 'read',
      read,
      weight: operation.weight?.(args),
      isSerial: operation.isSerial,
    });
  const call = { primary, peer, claims: onBehalfOf ?? peer.claims, client: id?.[0] };
  if (operation.kind === 'admin')
    return handle({ ...call, run: (work) => primary.run(onStoredState(work)) }, args);
  const runPlainly: Call['run'] = (work) =>
    id ? runOnce(primary, id, work) : primary.run(work, wanted?.client);
  if (!wanted) return handle({ ...call, run: runPlainly }, args);
  const grant = (batch: WriteBatch): Lease | null =>
    own.leases.grant(slot, peer, wanted, batch.dependencies, {
      slotLeaseMs: primary.assuredMs(),
      renewer: operation.lasts ? primary.renewer() : undefined,
    });
  return underLease(runPlainly, grant, (run) => handle({ ...call, run }, args));
}
