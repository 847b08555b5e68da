import type { KubernetesObject } from '@kubernetes/client-node';
import pino from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { systemEnvironment } from '../../../../core/system/environment.ts';
import { Cache, type Source } from './cache.ts';

const object = (name: string, resourceVersion: string): KubernetesObject => ({
  metadata: { namespace: 'n', name, resourceVersion },
});

test('a cache outlasts failed lists, ended watches and 410 Gone', async () => {
  const calls: string[] = [];
  const lists = [undefined, [object('a', '1')], [object('c', '7')]];
  const source: Source<KubernetesObject> = {
    async list() {
      const items = lists.shift();
      calls.push(
        `list with ${cache.filled ? cache.all().map(({ metadata }) => metadata?.name) : 'nothing'}`,
      );
      if (!items) throw new Error('refused');
      return {
        metadata: { resourceVersion: items[0]?.metadata?.resourceVersion as string },
        items,
      };
    },
    async watch(version, changed) {
      calls.push(`watch from ${version}`);
      if (version === '1') {
        changed('ADDED', object('b', '2'));
        changed('DELETED', object('a', '3'));
        changed('BOOKMARK', { metadata: { resourceVersion: '4' } });
      }
      if (version === '4')
        changed('ERROR', { message: 'too old resource version' } as KubernetesObject);
    },
  };
  const cache = new Cache();
  onTestFinished(() => cache.stop());
  void cache.follow(source, systemEnvironment, pino({ level: 'silent' }));
  await expect.poll(() => calls).toContain('watch from 7');
  expect(calls.slice(0, 5)).toEqual([
    'list with nothing',
    'list with nothing',
    'watch from 1',
    'watch from 4',
    'list with b',
  ]);
  expect(cache.all()).toEqual([object('c', '7')]);
});
