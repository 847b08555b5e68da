import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Client, credentials } from '@grpc/grpc-js';
import { expect, vi } from 'vitest';
import { CLI } from '../support/local-cluster.ts';

// Protocol Buffers by hand, by field number, so that a wrong number in the plugin is not matched by
// the same one here.

type Value = string | number | Message;
export type Message = { [field: number]: Value | Value[] };

const varint = (value: number): number[] =>
  value < 128 ? [value] : [(value % 128) + 128, ...varint(Math.floor(value / 128))];

export function encode(message: Message): Buffer {
  const fields = Object.entries(message).flatMap(([field, values]) =>
    [values].flat().map((value) => {
      if (typeof value === 'number') return Buffer.from([Number(field) << 3, ...varint(value)]);
      const bytes = typeof value === 'string' ? Buffer.from(value) : encode(value);
      return Buffer.concat([
        Buffer.from([(Number(field) << 3) | 2, ...varint(bytes.length)]),
        bytes,
      ]);
    }),
  );
  return Buffer.concat(fields);
}

/** A kubelet's directory with the real plugin in it. */
export class Kubelet {
  readonly directory: string;
  readonly socket: string;
  /** All that the plugins have printed. */
  output = '';
  plugin: ChildProcess | undefined;

  private constructor(directory: string) {
    this.directory = directory;
    this.socket = join(directory, 'plugins_registry/csi.dirpath.dev.sock');
  }

  static async create(): Promise<Kubelet> {
    const kubelet = new Kubelet(await mkdtemp(join(tmpdir(), 'kubelet-')));
    await mkdir(join(kubelet.directory, 'plugins_registry'));
    return kubelet;
  }

  async startPlugin(...flags: string[]): Promise<void> {
    this.plugin = spawn(process.execPath, [
      CLI,
      'csi',
      '--node=node-1',
      `--kubelet-dir=${this.directory}`,
      ...flags,
    ]);
    for (const stream of [this.plugin.stdout, this.plugin.stderr])
      stream?.on('data', (text) => (this.output += text));
    const probe = () => this.call('csi.v1.Identity/Probe').catch(() => this.output);
    await vi.waitFor(async () => expect(await probe()).toEqual(encode({ 1: { 1: 1 } })), {
      timeout: 110_000,
    });
  }

  async stopPlugin(signal: NodeJS.Signals): Promise<void> {
    if (this.plugin?.kill(signal)) await once(this.plugin, 'exit');
  }

  /** Like the kubelet, it connects anew for each call. */
  call(method: string, request: Message = {}): Promise<Buffer> {
    const client = new Client(`unix:${this.socket}`, credentials.createInsecure(), {
      'grpc.use_local_subchannel_pool': 1,
    });
    return new Promise<Buffer>((resolve, reject) => {
      const answered = (error: unknown, answer?: Buffer): void =>
        error ? reject(error) : resolve(answer as Buffer);
      client.makeUnaryRequest(`/${method}`, encode, (bytes) => bytes, request, answered);
    }).finally(() => client.close());
  }
}
