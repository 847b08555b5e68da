import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { Counter, Gauge, Registry } from 'prom-client';
import { MiB } from '../../core/limits.ts';
import { collectProcessMetrics, withShortPath } from '../../core/system/metrics.ts';

/**
 * Well within Prometheus's default limit, so that one frozen mount does not cost the metrics of
 * all.
 */
const ANSWER_MS = 4000;
const MAX_PAGE_BYTES = MiB;

export interface Published {
  volume: string;
  podUid: string;
  socket: string;
}

/** Nothing if the mount's process is dead or frozen. */
function scrape(socket: string): Promise<string | undefined> {
  return withShortPath(socket, async (socketPath) => {
    const request = get({
      socketPath,
      path: '/metrics',
      agent: false,
      signal: AbortSignal.timeout(ANSWER_MS),
    });
    // An abort in the middle of the answer also ends the reading below.
    request.on('error', () => {});
    const [response] = (await once(request, 'response')) as [IncomingMessage];
    let page = '';
    for await (const piece of response.setEncoding('utf8')) {
      page += piece;
      if (page.length > MAX_PAGE_BYTES) return undefined;
    }
    return response.statusCode === 200 ? page : undefined;
  }).catch(() => undefined);
}

const quoted = (value: string): string =>
  `"${value.replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n')}"`;

function withLabels(page: string, { volume, podUid }: Published): string {
  const labels = `volume=${quoted(volume)},pod_uid=${quoted(podUid)}`;
  return page.replace(/^(\w+)(\{?)/gm, (_, name, brace) => `${name}{${labels}${brace ? ',' : '}'}`);
}

/** Prometheus's text format wants each metric described once, and its samples together. */
function merge(pages: string[]): string {
  const families = new Map<string, string[]>();
  for (const section of pages.flatMap((page) => page.split(/^(?=# HELP )/m))) {
    const lines = section.split('\n').filter((line) => line !== '');
    const name = lines[0]?.split(' ')[2] ?? '';
    const known = families.get(name);
    if (known) known.push(...lines.filter((line) => !line.startsWith('#')));
    else families.set(name, lines);
  }
  return `${[...families.values()].flat().join('\n')}\n`;
}

/**
 * The plugin's own metrics, and those of the node's mounts. A mount is not a pod, so Prometheus
 * could not find it by itself.
 */
export class PluginMetrics {
  readonly registry = new Registry();
  readonly #calls = new Counter({
    name: 'dirpath_csi_calls_total',
    help: 'Calls from the kubelet, by gRPC status.',
    labelNames: ['method', 'outcome'],
    registers: [this.registry],
  });
  readonly #up = new Gauge({
    name: 'dirpath_csi_mount_up',
    help: '1 if the process of the mount answers.',
    labelNames: ['volume', 'pod_uid'],
    registers: [this.registry],
  });
  readonly #published: () => Promise<Published[]>;
  #gathering: Promise<string> | undefined;

  constructor(published: () => Promise<Published[]>) {
    this.#published = published;
    collectProcessMetrics(this.registry);
  }

  countCall(method: string, outcome: string): void {
    this.#calls.inc({ method, outcome });
  }

  /** Scrapes that overlap share one result, so no mount is asked twice at a time. */
  page(): Promise<string> {
    this.#gathering ??= this.#gather().finally(() => {
      this.#gathering = undefined;
    });
    return this.#gathering;
  }

  async #gather(): Promise<string> {
    const mounts = await this.#published();
    const pages = await Promise.all(mounts.map(({ socket }) => scrape(socket)));
    this.#up.reset();
    const labelled = mounts.flatMap((mount, at) => {
      const page = pages[at];
      this.#up.set({ volume: mount.volume, pod_uid: mount.podUid }, page === undefined ? 0 : 1);
      return page === undefined ? [] : withLabels(page, mount);
    });
    return merge([await this.registry.metrics(), ...labelled]);
  }
}
