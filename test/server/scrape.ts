import type { MemberStatus } from '../../client/admin/status.ts';

/** The sum, over these members, of the samples of one metric whose labels match. */
export async function metricTotal(
  members: MemberStatus[],
  name: string,
  labels = /(?:)/,
): Promise<number> {
  const pages = await Promise.all(
    members.map(async ({ metricsUrl }) => (await fetch(metricsUrl)).text()),
  );
  const samples = pages
    .flatMap((page) => page.split('\n'))
    .filter((line) => line.startsWith(`${name}{`) && labels.test(line));
  return samples.reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
}
