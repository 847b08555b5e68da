import { expect, test } from 'vitest';
import { systemEnvironment } from '../system/environment.ts';
import { AdmissionQueue } from './admission-queue.ts';

test('requests enter in order, and other work gets its turn before a backlog is through', async () => {
  const admissionQueue = new AdmissionQueue(systemEnvironment.clock);
  const entered: number[] = [];
  const requests: Promise<void>[] = [];
  const request = async (number: number): Promise<void> => {
    const wait = admissionQueue.wait();
    if (wait) await wait;
    entered.push(number);
  };
  for (const arrivals of [1000, 5, 0, 40]) {
    for (let count = 0; count < arrivals; count++) requests.push(request(requests.length));
    await new Promise((resolve) => setImmediate(resolve));
  }
  expect(entered.length).toBeLessThan(200);
  expect(admissionQueue.delayMs).toBeGreaterThan(0);
  await Promise.all(requests);
  expect(entered).toEqual([...requests.keys()]);
  await expect.poll(() => admissionQueue.wait()).toBeUndefined();
  expect(admissionQueue.delayMs).toBe(0);
});
