import type { ServiceDefinition } from '@grpc/grpc-js';
import { fromJSON } from '@grpc/proto-loader';

// The part of CSI 1 and of the kubelet's plugin registration that the plugin uses. Only service
// names, method names, field numbers and field types are on the wire. Enumerations are plain
// numbers, and other fields are skipped.

export const SERVICE_TYPES = { getVolumeStats: 2, volumeMountGroup: 6 } as const;
export const READER_ONLY_MODES = [2, 3];
export const UNITS = { bytes: 1, inodes: 2 } as const;

export interface PublishRequest {
  volumeId: string;
  targetPath: string;
  capability: {
    mount: { flags: string[]; group: string } | null;
    accessMode: { mode: number } | null;
  } | null;
  readonly: boolean;
  secrets: Record<string, string>;
}

export interface PathRequest {
  volumeId: string;
  path: string;
}

export interface Usage {
  available: number;
  total: number;
  used: number;
  unit: number;
}

const one = (id: number, type: string) => ({ id, type });
const many = (id: number, type: string) => ({ id, type, rule: 'repeated' });
const method = (requestType: string, responseType: string) => ({
  requestType,
  responseType,
  comment: '',
});

const MESSAGES = {
  Empty: {},
  Number: { value: one(1, 'int32') },
  Flag: { value: one(1, 'bool') },
  Vendor: { name: one(1, 'string'), version: one(2, 'string') },
  Probe: { ready: one(1, 'Flag') },
  NodeInfo: { nodeId: one(1, 'string') },
  NodeCapability: { rpc: one(1, 'Number') },
  NodeCapabilities: { capabilities: many(1, 'NodeCapability') },
  Mount: { flags: many(2, 'string'), group: one(3, 'string') },
  AccessMode: { mode: one(1, 'int32') },
  Capability: { mount: one(2, 'Mount'), accessMode: one(3, 'AccessMode') },
  PublishRequest: {
    volumeId: one(1, 'string'),
    targetPath: one(4, 'string'),
    capability: one(5, 'Capability'),
    readonly: one(6, 'bool'),
    secrets: { ...one(7, 'string'), keyType: 'string' },
  },
  PathRequest: { volumeId: one(1, 'string'), path: one(2, 'string') },
  Usage: {
    available: one(1, 'int64'),
    total: one(2, 'int64'),
    used: one(3, 'int64'),
    unit: one(4, 'int32'),
  },
  Stats: { usage: many(1, 'Usage') },
  PluginInfo: {
    type: one(1, 'string'),
    name: one(2, 'string'),
    endpoint: one(3, 'string'),
    versions: many(4, 'string'),
  },
  RegistrationStatus: { registered: one(1, 'bool'), error: one(2, 'string') },
};

const IDENTITY = {
  GetPluginInfo: method('Empty', 'Vendor'),
  GetPluginCapabilities: method('Empty', 'Empty'),
  Probe: method('Empty', 'Probe'),
};
const NODE = {
  NodeGetInfo: method('Empty', 'NodeInfo'),
  NodeGetCapabilities: method('Empty', 'NodeCapabilities'),
  NodePublishVolume: method('PublishRequest', 'Empty'),
  NodeUnpublishVolume: method('PathRequest', 'Empty'),
  NodeGetVolumeStats: method('PathRequest', 'Stats'),
};
const REGISTRATION = {
  GetInfo: method('Empty', 'PluginInfo'),
  NotifyRegistrationStatus: method('RegistrationStatus', 'Empty'),
};

export type Method = keyof (typeof IDENTITY & typeof NODE & typeof REGISTRATION);

const loaded = fromJSON(
  {
    nested: {
      ...Object.fromEntries(Object.entries(MESSAGES).map(([name, fields]) => [name, { fields }])),
      csi: {
        nested: { v1: { nested: { Identity: { methods: IDENTITY }, Node: { methods: NODE } } } },
      },
      pluginregistration: { nested: { Registration: { methods: REGISTRATION } } },
    },
  },
  { defaults: true, longs: Number },
);

export const METHODS = {
  ...loaded['csi.v1.Identity'],
  ...loaded['csi.v1.Node'],
  ...loaded['pluginregistration.Registration'],
} as ServiceDefinition<Record<Method, never>>;
