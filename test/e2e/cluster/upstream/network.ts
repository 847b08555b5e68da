import { writeFile } from 'node:fs/promises';
import { networkInterfaces } from 'node:os';
import { run } from '../command.ts';

export const NODE_NAME = 'node';
export const NODE_IP = '10.244.0.1';
export const POD_CIDR = '10.244.0.0/16';
export const SERVICE_CIDR = '10.96.0.0/16';
export const API_SERVICE_IP = '10.96.0.1';

const BRIDGE = 'cni0';

export const CNI_CONFIG = {
  cniVersion: '1.0.0',
  name: 'pods',
  plugins: [
    {
      type: 'bridge',
      bridge: BRIDGE,
      isDefaultGateway: true,
      // Lets a pod reach itself through a Service.
      hairpinMode: true,
      ipam: { type: 'host-local', ranges: [[{ subnet: POD_CIDR, gateway: NODE_IP }]] },
    },
  ],
};

/** One bridge, with no link to any other namespace and no default route: no packet can leave. */
export async function createNetwork(): Promise<void> {
  if (Object.keys(networkInterfaces()).length > 0)
    throw new Error('The node needs a new, empty network namespace.');
  const commands = [
    'link set lo up',
    // Without an address of its own a bridge borrows a port's, which changes as pods come and go.
    `link add ${BRIDGE} address 02:00:00:00:00:01 type bridge`,
    `address add ${NODE_IP}/16 dev ${BRIDGE}`,
    `link set ${BRIDGE} up`,
    `route add ${SERVICE_CIDR} dev ${BRIDGE}`,
  ];
  await run(['ip', '-batch', '-'], { input: `${commands.join('\n')}\n` });
  await writeFile('/proc/sys/kernel/hostname', NODE_NAME);
  await writeFile('/proc/sys/net/ipv4/ip_forward', '1');
  // Replies between pods on the bridge must pass the rules that translate Service addresses.
  await writeFile('/proc/sys/net/bridge/bridge-nf-call-iptables', '1');
}
