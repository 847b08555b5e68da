import { mkdir, readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { unlessMissing } from '../../../core/system/unless-missing.ts';
import { parseServerName } from '../../api/names.ts';
import type { Server } from '../../plan/observation.ts';
import type { Group, Instance } from '../../plan/observed-state.ts';
import { type Paths, readStored, writeStored } from './files.ts';
import { lastWords, launch } from './launch.ts';
import { inspect, isRunning, type ProcessId, STOP_MS, signal } from './processes.ts';

const ANY_PORT = '127.0.0.1:0';
const MAX_BACKOFF_MS = 10_000;
/** A server that ran for this long starts again without delay. */
const STABLE_MS = 10_000;

const recordSchema = z.object({ pid: z.int().min(1), revision: z.string() });
const endpointSchema = z.object({
  pid: z.int().min(1),
  address: z.string(),
  httpAddress: z.string(),
});

export async function listVolumes(paths: Paths): Promise<string[]> {
  return ((await unlessMissing(readdir(paths.servers))) ?? []).filter((name) =>
    parseServerName(name),
  );
}

/** The servers that run in the directory, whoever started them. */
export async function findServers(paths: Paths): Promise<ServerProcess[]> {
  const recorded = ((await unlessMissing(readdir(paths.processes))) ?? []).map((file) =>
    file.replace(/\.json$/, ''),
  );
  const names = new Set([
    ...(await listVolumes(paths)),
    ...recorded.filter((name) => parseServerName(name)),
  ]);
  const servers = [...names].map((name) => new ServerProcess(paths, name));
  await Promise.all(servers.map((server) => server.adopt()));
  return servers.filter((server) => server.process);
}

/** One server of a local cluster, through its restarts. */
export class ServerProcess {
  readonly name: string;
  process: ProcessId | undefined;
  endpoint: Server['endpoint'];
  /** How many starts in a row ended before it listened. */
  refusals = 0;
  readonly #paths: Paths;
  readonly #data: string;
  readonly #record: string;
  readonly #log: string;
  #revision = '';
  #problem: string | undefined;
  #shortRuns = 0;
  #startedAtMs = Number.NEGATIVE_INFINITY;
  #notBeforeMs = 0;
  #stopAskedAtMs: number | undefined;

  constructor(paths: Paths, name: string) {
    this.name = name;
    this.#paths = paths;
    this.#data = join(paths.servers, name);
    this.#record = join(paths.processes, `${name}.json`);
    this.#log = join(paths.logs, `${name}.log`);
  }

  get instance(): Instance {
    let state: Instance['state'] = this.endpoint ? 'running' : 'starting';
    if (this.#stopAskedAtMs !== undefined) state = 'stopping';
    return { revision: this.#revision, state, domain: this.name, problem: this.#problem };
  }

  /** A stored pid counts only if that process was started on this data directory. */
  async adopt(): Promise<void> {
    const record = await readStored(this.#record, recordSchema);
    for (const pid of [(await this.#readEndpoint())?.pid, record?.pid]) {
      const found = pid === undefined ? undefined : await inspect(pid);
      if (!found?.command.includes(` --data ${this.#data} `)) continue;
      this.process = found;
      this.#revision = record?.pid === pid ? (record?.revision ?? '') : '';
      return;
    }
  }

  /** Notices that it has begun to listen, has ended, or is too slow to stop. */
  async check(): Promise<void> {
    if (!this.process) return;
    if (!(await isRunning(this.process))) return this.#ended();
    if (performance.now() - (this.#stopAskedAtMs ?? Number.POSITIVE_INFINITY) > STOP_MS)
      await signal(this.process, 'SIGKILL');
    const listening = this.endpoint ? undefined : await this.#readEndpoint();
    if (listening?.pid !== this.process.pid) return;
    this.endpoint = {
      address: listening.address,
      metricsUrl: `http://${listening.httpAddress}/metrics`,
    };
    this.refusals = 0;
    this.#problem = undefined;
  }

  async ensureRunning(entry: string, { role, pattern }: Group): Promise<void> {
    if (this.process || !pattern || performance.now() < this.#notBeforeMs) return;
    // An earlier operator may have been killed between starting it and writing that down.
    await this.adopt();
    if (this.process) return;
    await mkdir(this.#data, { recursive: true, mode: 0o700 });
    // With its old ports, clients that outlive a restart of the whole cluster find it again.
    const before = this.refusals === 0 ? await this.#readEndpoint() : undefined;
    const { logLevel, reserveBytes } = pattern.template;
    const args = [
      role,
      '--data',
      this.#data,
      '--key-file',
      this.#paths.key,
      '--log-level',
      logLevel,
    ];
    args.push('--listen', before?.address ?? ANY_PORT, '--http', before?.httpAddress ?? ANY_PORT);
    if (reserveBytes !== undefined) args.push('--reserve-bytes', String(reserveBytes));
    this.#revision = pattern.revision;
    this.#startedAtMs = performance.now();
    this.process = await launch(entry, args, this.#log);
    if (this.process)
      await writeStored(this.#record, { pid: this.process.pid, revision: pattern.revision });
    else await this.#ended();
  }

  /** Has the next operator restart it, as it would after a change of its settings. */
  async markOutdated(): Promise<void> {
    if (this.process) await writeStored(this.#record, { pid: this.process.pid, revision: '' });
  }

  async askToStop(): Promise<void> {
    if (!this.process || this.#stopAskedAtMs !== undefined) return;
    this.#stopAskedAtMs = performance.now();
    await signal(this.process, 'SIGTERM');
  }

  async #ended(): Promise<void> {
    const now = performance.now();
    const asked = this.#stopAskedAtMs !== undefined;
    this.#shortRuns = asked || now - this.#startedAtMs > STABLE_MS ? 0 : this.#shortRuns + 1;
    this.#notBeforeMs = now + Math.min(MAX_BACKOFF_MS, 100 * (2 ** this.#shortRuns - 1));
    if (!asked && !this.endpoint) this.refusals++;
    this.#problem = asked ? undefined : await lastWords(this.#log);
    this.process = undefined;
    this.endpoint = undefined;
    this.#stopAskedAtMs = undefined;
  }

  async #readEndpoint(): Promise<z.infer<typeof endpointSchema> | undefined> {
    try {
      return endpointSchema.parse(
        JSON.parse(await readFile(join(this.#data, 'endpoint.json'), 'utf8')),
      );
    } catch {
      // The server writes it afresh at each start.
      return undefined;
    }
  }
}
