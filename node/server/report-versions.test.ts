import { expect, test } from 'vitest';
import type { PrimaryReport, Report } from '../../core/cluster/report.ts';
import { fetchReport } from '../../core/routing/control.ts';
import type { ConnectionPool } from '../../core/wire/pool.ts';
import { ReportVersions } from './report-versions.ts';

test('a caller always ends up with the current primaries, and is sent them only when they have changed', async () => {
  let reportVersions = new ReportVersions('first');
  let primaries: PrimaryReport[] = [
    { slot: 0, epoch: 1, serving: false, verified: [], entries: 0, bytes: 0 },
  ];
  let sent = 0;
  let last = undefined as Report | undefined;
  const call = async (_target, _procedure, known) => {
    const reply = reportVersions.stamp({ primaries: structuredClone(primaries) } as Report, known);
    sent += reply.primaries.length;
    return reply;
  };
  const askTwice = async (): Promise<void> => {
    sent = 0;
    for (const _ of [1, 2]) {
      last = await fetchReport({ call } as unknown as ConnectionPool, { address: '' }, last);
      expect(last.primaries).toEqual(primaries);
    }
    expect(sent).toBe(primaries.length);
  };
  await askTwice();
  reportVersions = new ReportVersions('after a restart');
  await askTwice();
  const changes = [
    { slot: 1 },
    { epoch: 2 },
    { serving: true },
    { verified: ['a'] },
    { verified: ['b'] },
  ];
  for (const change of [...changes, { entries: 1 }, { bytes: 1 }]) {
    Object.assign(primaries[0] ?? {}, change);
    await askTwice();
  }
  primaries = [];
  await askTwice();
});
