import { expect, onTestFinished, test } from 'vitest';
import { systemEnvironment } from '../../core/system/environment.ts';
import { createHttp, listenOnLoopbackToo } from '../../operator/http.ts';
import { Owner } from '../../operator/runtime/kubernetes/client/owner.ts';
import { PageSecret } from '../../operator/runtime/kubernetes/cluster/page-secret.ts';
import { ActivityLog } from '../../operator/watch/activity-log.ts';
import { ApiServer } from '../csi/api-server.ts';
import { freePort } from './ports.ts';

function secretOfDemo() {
  const [api, warnings, clock] = [
    new ApiServer(),
    [],
    { nowMs: 0, monotonicMs: () => clock.nowMs },
  ];
  const page = new PageSecret(api, new Owner('files', 'demo', 'uid'), clock, {
    warn: ({ reason }) => warnings.push(reason),
  });
  const later = async () => {
    clock.nowMs += 30_000;
    await page.refreshIfDue();
    return page.token;
  };
  const stored = () => Buffer.from(api.find('Secret', 'demo-page').data.token, 'base64').toString();
  const store = (token) =>
    api.merge('Secret', 'files', 'demo-page', { data: { token: btoa(token) } });
  return { api, page, warnings, later, stored, store };
}

function watched(cluster, token) {
  const activity = new ActivityLog(systemEnvironment.clock);
  const conditions = [
    { type: 'Available', status: 'False', reason: 'NotStarted', message: 'no key\u202e' },
  ];
  activity.notePass({ spec: { balancer: { mode: 'Active' } } }, conditions, undefined);
  return { cluster, token, activity };
}

test('the Secret is made once, belongs to the cluster, and deleting it replaces the token', async () => {
  const { api, later, stored } = secretOfDemo();
  const first = await later();
  expect([first, await later(), stored()]).toEqual([
    expect.stringMatching(/^[0-9a-f]{48}$/),
    first,
    first,
  ]);
  expect(api.find('Secret', 'demo-page').metadata.ownerReferences).toMatchObject([{ uid: 'uid' }]);
  await api.delete('Secret', api.find('Secret', 'demo-page'));
  expect(await later()).toBe(stored());
  expect(stored()).not.toBe(first);
});

test("a token of the user's own counts if it is long enough, and no warning quotes it", async () => {
  const { later, store, warnings } = secretOfDemo();
  await later();
  await store(`${'x'.repeat(32)}\n`);
  expect(await later()).toBe('x'.repeat(32));
  for (const weak of ['hunter2', '']) {
    await store(weak);
    expect(await later()).toBeUndefined();
  }
  expect(warnings).toEqual([
    expect.stringMatching(/^the token in Secret demo-page must be 32 to 256/),
  ]);
  expect(warnings[0]).not.toContain('hunter2');
});

test("somebody else's Secret of that name opens nothing, and is left alone", async () => {
  const { api, later, stored, warnings } = secretOfDemo();
  await api.create('Secret', {
    metadata: { name: 'demo-page' },
    data: { token: btoa('y'.repeat(40)) },
  });
  expect([await later(), stored()]).toEqual([undefined, 'y'.repeat(40)]);
  expect(warnings).toEqual([expect.stringContaining('exists without the label')]);
});

test('the token outlasts the API server, which is not asked before it is due', async () => {
  const { api, page, later } = secretOfDemo();
  const token = await later();
  let calls = 0;
  api.get = () => Promise.reject(new Error(`no answer to call ${++calls}`));
  await page.refreshIfDue();
  expect([calls, await later(), calls]).toEqual([0, token, 1]);
});

test('a token opens its own cluster and no other, and a standby opens none', async () => {
  const clusters = [
    watched('a/new', undefined),
    watched('a/one', '1'.repeat(48)),
    watched('b/two', '2'.repeat(48)),
  ];
  const state = { ready: true, leading: true, clusters };
  const app = createHttp(() => state);
  const ask = (authorization) =>
    app.inject({ url: '/page/view', headers: authorization ? { authorization } : {} });
  for (const { cluster, token } of clusters.slice(1))
    expect((await ask(`Bearer ${token}`)).json()).toMatchObject({
      cluster,
      conditions: [{ message: 'no key\\xe2\\x80\\xae' }],
    });
  for (const wrong of [
    undefined,
    'Bearer ',
    'Bearer undefined',
    '1'.repeat(48),
    `Bearer ${'1'.repeat(47)}`,
  ])
    expect(await ask(wrong)).toMatchObject({
      statusCode: 401,
      body: 'No cluster here has this token.\n',
    });
  state.leading = false;
  expect(await ask(`Bearer ${clusters[1].token}`)).toMatchObject({
    statusCode: 503,
    body: expect.stringContaining('standby'),
  });
});

test('a cluster that cannot start has its conditions in the metrics, and a deleted one leaves no series', async () => {
  const state = { ready: true, leading: true, clusters: [watched('a/one', undefined)] };
  state.clusters[0].activity.noteDecision(
    { type: 'Normal', reason: 'MemberJoined', message: '' },
    undefined,
  );
  const app = createHttp(() => state);
  await app.inject('/metrics');
  const { body } = await app.inject('/metrics');
  expect(body).toContain('dirpath_operator_condition{cluster="a/one",type="Available"} 0\n');
  expect(body).toContain(
    'dirpath_operator_events_total{cluster="a/one",reason="MemberJoined"} 1\n',
  );
  state.clusters = [];
  expect((await app.inject('/metrics')).body).not.toContain('a/one');
});

test('an operator that listens on the address of its pod can be port-forwarded to', async () => {
  const app = createHttp(() => ({ ready: true, leading: true, clusters: [] }));
  onTestFinished(() => app.close());
  await app.listen({ host: '127.0.0.2', port: await freePort() });
  await listenOnLoopbackToo(app, console);
  expect(await (await fetch(`http://127.0.0.1:${app.server.address().port}/`)).text()).toContain(
    '<title>DirPath',
  );
});
