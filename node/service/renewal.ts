import { renewLeases } from '../../core/protocol/listing-operations.ts';
import { type Route, route, type ServiceContext } from './service.ts';

export const renewalRoute = (tier: keyof typeof renewLeases, { host }: ServiceContext): Route =>
  route(renewLeases[tier], async ({ peer }) => host.leases.renew(peer));
