import type { MemberStatus } from '../../client/admin/status.ts';

async function samplesOf(members: MemberStatus[], name: string): Promise<[string, number][]> {
  const pages = await Promise.all(
    members.map(async ({ metricsUrl }) => (await fetch(metricsUrl)).text()),
  );
  return pages
    .flatMap((page) => page.split('\n'))
    .filter((line) => line.startsWith(`${name}{`))
    .map((line) => [line, Number(line.split(' ').at(-1))]);
}

/** The sum, over these members, of the samples of one metric whose labels match. */
export async function metricTotal(
  members: MemberStatus[],
  name: string,
  labels = /(?:)/,
): Promise<number> {
  const samples = (await samplesOf(members, name)).filter(([line]) => labels.test(line));
  return samples.reduce((sum, [, value]) => sum + value, 0);
}

/** All requests to these members so far, theirs to each other included. */
export async function requestsByOperation(members: MemberStatus[]): Promise<Map<string, number>> {
  const counts = new Map<string, number>();
  for (const [line, value] of await samplesOf(members, 'dirpath_requests_total')) {
    const operation = line.match(/operation="(\w+)"/)?.[1] ?? '';
    counts.set(operation, (counts.get(operation) ?? 0) + value);
  }
  return counts;
}
