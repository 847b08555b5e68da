import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Browser, Page } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import type { Cluster } from '../../client/cluster/cluster.ts';
import { DirPathClient } from '../../client/library/client.ts';
import { openCluster, processUser } from '../../client/library/connect.ts';
import { Load } from '../balance/load.ts';
import { manifestOf } from '../balance/manifest.ts';
import { LocalCluster } from '../support/local-cluster.ts';
import { launchBrowser, NOT_INSTALLED, WHY_SKIPPED } from './programs.ts';

// The tests share one cluster and one open page, and each starts where the one before it ended.

/** A name cannot hold a slash, so the closing tag is a directory of its own. */
const HOSTILE =
  '/<script>document.title="hacked"</script><img src=x onerror=document.title="hacked">';

function manifest({ osds = 1, moveBytesPerSecond = 1024, pins = [] } = {}): string {
  // Any machine reaches these thresholds. The balancer only recommends, so an overload lasts.
  const balancer = { mode: 'Recommend', sustainSeconds: 1, minRequestsPerSecond: 1 };
  const spec = { copies: 1, slots: { mds: 6, osd: 2 }, moveBytesPerSecond, balancer, pins };
  const resources = JSON.parse(manifestOf(spec, { main: { replicas: 2 } }));
  resources.find(({ kind }) => kind === 'OsdPool').spec.replicas = osds;
  return JSON.stringify(resources);
}

describe.skipIf(NOT_INSTALLED)(`the status page ${WHY_SKIPPED}`, () => {
  let local: LocalCluster;
  let cluster: Cluster;
  let client: DirPathClient;
  let browser: Browser;
  let page: Page;
  let link: URL;
  let token: string;
  const [requested, complaints] = [[], []];

  const textOf = (selector: string, on = page) => on.locator(selector).innerText();
  const apply = async (settings) =>
    local.run('apply', '-f', await local.manifest(manifest(settings)));
  const pidOf = async (server: string) =>
    JSON.parse(await readFile(join(local.directory, `processes/${server}.json`), 'utf8')).pid;
  const metrics = async () => (await fetch(`${link.origin}/metrics`)).text();
  const expectNoInjection = async () => {
    expect([await page.locator('body script, body img').count(), await page.title()]).toEqual([
      0,
      'b · DirPath',
    ]);
  };
  async function newPage(): Promise<Page> {
    const opened = await browser.newPage();
    opened.setDefaultTimeout(120_000);
    return opened;
  }

  beforeAll(async () => {
    [local, browser] = await Promise.all([LocalCluster.start(manifest()), launchBrowser()]);
    cluster = await openCluster(local.connectionFile);
    client = new DirPathClient(cluster, processUser(), 'none');
    link = new URL((await local.run('page')).trim());
    token = link.hash.slice('#token='.length);
    page = await newPage();
    page.on('request', (request) => requested.push(request.url()));
    page.on('pageerror', (error) => complaints.push(error.message));
    page.on('console', (message) => message.type() === 'error' && complaints.push(message.text()));
  });
  afterAll(async () => {
    cluster?.close();
    await browser?.close();
    await local?.remove();
  });

  test('without the token it shows nothing of the cluster, and typing it in opens it', async () => {
    for (const path of ['/page/view', '/progress', `/page/view?token=${token}`])
      expect((await fetch(link.origin + path)).status).toBe(401);
    const visitor = await newPage();
    onTestFinished(() => visitor.close());
    await visitor.goto(link.origin);
    const enter = async (text: string) => {
      await visitor.getByLabel('Token').fill(text);
      await visitor.getByRole('button', { name: 'Open' }).click();
    };
    await enter('wröng ☃');
    await expect.poll(() => textOf('#notice', visitor)).toBe('No cluster here has this token.');
    expect(await visitor.content()).not.toContain('main-mds');
    await enter(token);
    await expect.poll(() => textOf('body', visitor)).toContain('main-mds-0');
    expect(await visitor.locator('#login, #notice').filter({ visible: true }).count()).toBe(0);
  });

  test('the link opens it, and it shows health and every slot by member', async () => {
    await page.goto(link.href);
    await expect.poll(() => textOf('#summary .badge')).toBe('Healthy');
    expect(page.url()).toBe(`${link.origin}/`);
    await page.reload();
    await expect.poll(() => textOf('#health')).toMatch(/^(✓ \w+\n?){6,}$/);
    const rows = () =>
      page.$$eval('#slots tr:has(td)', (rows) =>
        rows.map(
          (row) => `${row.cells[0].textContent} ${row.querySelectorAll('.slot.whole').length}`,
        ),
      );
    await expect.poll(rows).toEqual(['b-index-0 1', 'main-mds-0 3', 'main-mds-1 3', 'b-osd-0 2']);
  });

  test('a hot directory named like a script is shown as text, with its slot, its member and its load', async () => {
    await client.mkdir(HOSTILE, { recursive: true });
    await client.writeFile(`${HOSTILE}/file`, 'x');
    const { locations } = JSON.parse(await local.run('where', '--json', HOSTILE));
    const { slot, primary } = locations.find(({ part }) => part === 'entries');
    const load = new Load(8, () => client.stat(`${HOSTILE}/file`), 200);
    onTestFinished(() => load.stop());

    await expect.poll(() => page.locator('#hot code').allInnerTexts()).toContain(HOSTILE);
    await expectNoInjection();
    const row = page.locator('#slots tr', { hasText: primary });
    await expect
      .poll(() => row.locator(`[title^="slot ${slot}:"]`).getAttribute('class'))
      .toMatch(/ h[345] /);
    await expect.poll(() => row.locator('[title=overloaded]').count()).toBe(1);
    await expect.poll(metrics).toContain('dirpath_operator_overloaded_members{cluster="b"} 1\n');
    await expect
      .poll(metrics)
      .toMatch(
        new RegExp(`load_ratio{cluster="b",tier="mds",member="${primary}"} (2|1\\.[5-9]\\d?)\n`),
      );
    const rise = () =>
      page.locator('#load path', { hasText: primary }).evaluate((path) => path.getBBox().height);
    await expect.poll(rise).toBeGreaterThan(30);
  });

  test('a false condition is on the page and in the status, with its cause as text', async () => {
    await apply({ pins: [{ path: `${HOSTILE}/absent`, pool: 'main' }] });
    const cause = `the pin of ${HOSTILE}/absent names no directory`;
    await expect.poll(() => textOf('#health')).toContain(`Not PinsHeld (BadPin): ${cause}`);
    await expect.poll(() => textOf('#summary .badge')).toBe('Needs attention');
    await expectNoInjection();
    await expect
      .poll(async () => (await local.run('status')).replace(/ +/g, ' '))
      .toContain(`PinsHeld False BadPin: ${cause}`);
    await expect
      .poll(async () => (await local.status()).conditions)
      .toContainEqual(expect.objectContaining({ type: 'PinsHeld', reason: 'BadPin' }));
    expect(
      JSON.parse(await local.run('--connect', local.connectionFile, 'status', '--json')),
    ).not.toHaveProperty('conditions');
  });

  test('moves show their progress, and the decisions behind them their reasons', async () => {
    // At 1 KiB/s a slot takes longer than any test may.
    for (let number = 0; number < 100; number++)
      await client.writeFile(`/large-${number}`, Buffer.alloc(50_000, 1));
    await apply({ osds: 2 });
    await expect
      .poll(() => textOf('#moves'))
      .toMatch(/osd \d\s+b-osd-0 → b-osd-1\s+[\d.]+ KiB of about [\d.]+ MiB/);
    const halfway = () =>
      page.$$eval('#moves progress', (bars) => bars.map(({ value }) => value > 0 && value < 0.5));
    await expect.poll(halfway).toEqual([true]);
    await expect
      .poll(() => page.locator('#slots tr', { hasText: 'b-osd-1' }).locator('.arriving').count())
      .toBe(1);
    await expect
      .poll(() => textOf('#decisions'))
      .toMatch(/MovesStarted\s+osd table \d+, .*began to move.*MemberJoined\s+b-osd-1/s);
    await expect.poll(metrics).toMatch(/move_stalled_seconds{cluster="b",tier="osd"} [1-9]/);

    await apply({ osds: 2, moveBytesPerSecond: 2 ** 26 });
    await expect.poll(() => textOf('#moves')).toBe('Nothing is moving.');
    await expect.poll(metrics).toContain('move_stalled_seconds{cluster="b",tier="osd"} 0\n');
  });

  test('it goes on while the index is down, and says so', async () => {
    const pid = await pidOf('b-index-0');
    const load = new Load(8, () => client.stat(`${HOSTILE}/file`).catch(() => {}), 200);
    await expect.poll(() => page.locator('#hot code').allInnerTexts()).toContain(HOSTILE);
    process.kill(pid, 'SIGSTOP');
    try {
      await expect.poll(() => textOf('#summary .badge')).toBe('Unavailable');
      await expect.poll(() => textOf('#slots')).toContain('b-index-0 down');
      await expect.poll(() => page.locator('#slots table .unserved').count()).toBe(1);
      await expect.poll(() => textOf('#decisions')).toMatch(/MemberDown\s+b-index-0/);
    } finally {
      process.kill(pid, 'SIGCONT');
      await load.stop();
    }
    await expect.poll(() => textOf('#summary .badge')).toBe('Healthy');
  });

  test('it asked only its own origin, raised no error, and put the token in no address or log', async () => {
    expect(requested).toContain(`${link.origin}/page/view`);
    expect(
      requested.filter(
        (url) => !url.startsWith(`${link.origin}/`) || url.split('#')[0].includes(token),
      ),
    ).toEqual([]);
    expect(complaints).toEqual([]);
    const log = await readFile(join(local.directory, 'logs/operator.log'), 'utf8');
    expect(log + (await local.run('status', '--json'))).not.toContain(token);
  });

  test('when no server answers, the status gives what the operator knows', async () => {
    const pids = await Promise.all((await local.status()).members.map(({ name }) => pidOf(name)));
    for (const pid of pids) process.kill(pid, 'SIGSTOP');
    try {
      await expect
        .poll(() => local.attempt('status'))
        .toMatchObject({
          code: 1,
          stderr: expect.stringMatching(/; the operator says: .*b-index-0/),
        });
    } finally {
      for (const pid of pids) process.kill(pid, 'SIGCONT');
    }
  });

  test('with the operator gone, the page and the commands say so', async () => {
    process.kill(await local.operatorPid(), 'SIGKILL');
    await expect.poll(() => textOf('#notice')).toContain('The operator does not answer');
    expect(await textOf('#slots')).toContain('main-mds-1');
    expect(await local.run('status')).toContain('No operator answers');
    expect((await local.status()).conditions).toBeNull();
    expect(await local.attempt('page')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('no operator runs'),
    });
  });
});
