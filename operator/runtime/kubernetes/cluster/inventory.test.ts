import { describe, expect, test } from 'vitest';
import { Owner } from '../client/owner.ts';
import { Inventory } from './inventory.ts';

const HOST = 'kubernetes.io/hostname';
const owner = new Owner('files', 'demo', 'uid');
const SERVERS = ['demo-osd-0', 'demo-osd-1'];

const node = (name: string, { ready = 'True', labels = {}, taints = [] } = {}) => ({
  metadata: { name, labels: { [HOST]: name, ...labels } },
  spec: { taints },
  status: { conditions: [{ type: 'Ready', status: ready }] },
});
const on = (key: string, ...values: string[]) => ({
  matchExpressions: [{ key, operator: 'In', values }],
});

/** Each server has a claim, whose volume has the node affinity in `terms`. */
function inventoryOf(nodes: object[], terms: (object | undefined)[] = [], podsOn: string[] = []) {
  const cache = (objects) => ({
    all: () => objects,
    get: (_, name) => objects.find(({ metadata }) => metadata.name === name),
  });
  const caches = {
    Node: cache(nodes),
    Pod: cache(
      podsOn.map((nodeName, at) => ({ metadata: owner.metadata(SERVERS[at]), spec: { nodeName } })),
    ),
    PersistentVolumeClaim: cache(
      terms.map((_, at) => ({
        metadata: owner.metadata(`data-${SERVERS[at]}`),
        spec: { volumeName: `volume-${at}` },
      })),
    ),
    PersistentVolume: cache(
      terms.map((term, at) => ({
        metadata: { name: `volume-${at}` },
        spec: { nodeAffinity: term && { required: { nodeSelectorTerms: [term] } } },
      })),
    ),
  };
  return new Inventory(caches, owner);
}

describe('a server is lost', () => {
  const nodes = [
    node('up', { labels: { zone: 'a' } }),
    node('down', { ready: 'Unknown', labels: { zone: 'a', rack: '1' } }),
    node('off', { ready: 'False', labels: { rack: '1' } }),
  ];

  test.each([
    ['up', undefined],
    ['down', 'node down is not ready'],
    ['deleted', 'node deleted is gone'],
  ])('with its pod on node %s: %s', (name, cause) => {
    expect(inventoryOf(nodes, [undefined], [name]).lossOf(SERVERS[0])).toBe(cause);
  });

  test.each([
    [undefined, undefined],
    [on(HOST, 'up'), undefined],
    [on('zone', 'a'), undefined],
    [{ matchExpressions: [{ key: 'zone', operator: 'New' }] }, undefined],
    [on(HOST, 'down'), 'node down is not ready'],
    [on(HOST, 'deleted'), 'the node of its volume is gone'],
    [on('rack', '1'), 'no node that can use its volume is ready'],
    [{ matchFields: on('metadata.name', 'off').matchExpressions }, 'node off is not ready'],
  ])('with no pod on a node, and a volume for %j: %s', (term, cause) => {
    expect(inventoryOf(nodes, [term]).lossOf(SERVERS[0])).toBe(cause);
  });
});

describe('servers are kept from sharing one node', () => {
  const isKept = (inventory: Inventory, scheduling?: object) =>
    inventory.apartOf({ apart: SERVERS, pattern: { template: { scheduling } } }).length > 0;
  const tainted = (key: string) => node('b', { taints: [{ key, effect: 'NoSchedule' }] });

  test('where a second node is meant for them, even if it takes no pod now', () => {
    expect(isKept(inventoryOf([node('a')]))).toBe(false);
    expect(isKept(inventoryOf([node('a'), tainted('node.kubernetes.io/unschedulable')]))).toBe(
      true,
    );
    const reserved = inventoryOf([node('a'), tainted('gpu')]);
    expect(isKept(reserved)).toBe(false);
    expect(isKept(reserved, { tolerations: [{ key: 'gpu', operator: 'Exists' }] })).toBe(true);
    expect(isKept(reserved, { tolerations: [{ key: 'gpu', effect: 'NoExecute' }] })).toBe(false);
    const two = inventoryOf([node('a'), node('b')]);
    expect(isKept(two, { nodeSelector: { [HOST]: 'a' } })).toBe(false);
  });

  test('unless all their volumes are tied to one already', () => {
    const nodes = [node('a'), node('b')];
    expect(isKept(inventoryOf(nodes, [on(HOST, 'a'), on(HOST, 'a')]))).toBe(false);
    expect(isKept(inventoryOf(nodes, [on(HOST, 'a'), on(HOST, 'b')]))).toBe(true);
    expect(isKept(inventoryOf(nodes, [on(HOST, 'a')]))).toBe(true);
    expect(isKept(inventoryOf(nodes, [undefined, undefined]))).toBe(true);
  });
});
