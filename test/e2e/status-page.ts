import { expect } from 'vitest';
import type { Installation } from './installation.ts';

/** For the cluster `demo`, once it is ready, with two operators. */
export async function expectStatusPage(site: Installation): Promise<void> {
  const readToken = (): Promise<string> =>
    site
      .kubectl('get', 'secret/demo-page', '--output=go-template={{.data.token | base64decode}}')
      .catch(() => '');
  // From inside the pod, on the loopback address, as `kubectl port-forward` does.
  const ask = async (
    pod: string,
    path: string,
    token = '',
  ): Promise<{ status: number; text: string }> => {
    const script = `const response = await fetch('http://127.0.0.1:7401${path}', { headers: { authorization: 'Bearer ${token}' } });
      console.log(JSON.stringify({ status: response.status, text: await response.text() }));`;
    return JSON.parse(
      await site.kubectl('exec', pod, '--', 'node', '--input-type=module', '-e', script),
    );
  };
  const view = async (token: string) => ask(await site.leader(), '/page/view', token);

  await expect.poll(readToken).toMatch(/^\w{48}$/);
  const token = await readToken();
  await expect.poll(async () => (await view(token)).text).toContain('"name":"demo-mds-2"');
  expect(JSON.parse((await view(token)).text).cluster).toBe('files/demo');
  for (const wrong of ['', 'f'.repeat(48)]) expect((await view(wrong)).status).toBe(401);

  const leader = await site.leader();
  expect((await ask(leader, '/')).text).toContain('page/main.js');
  expect((await ask(leader, '/page/main.js')).status).toBe(200);
  expect((await site.kubectl('logs', leader)) + (await ask(leader, '/metrics')).text).not.toContain(
    token,
  );
  const operators = await site.names('pods', '--selector=app.kubernetes.io/name=dirpath-operator');
  const standby = operators.find((name) => name !== leader) as string;
  expect(await ask(standby, '/page/view', token)).toEqual({
    status: 503,
    text: expect.stringContaining('standby'),
  });

  await site.kubectl('delete', 'secret/demo-page');
  await expect.poll(readToken).toMatch(/^\w{48}$/);
  await expect.poll(async () => (await view(await readToken())).status).toBe(200);
  expect((await view(token)).status).toBe(401);
}
