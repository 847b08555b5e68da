import type { Role } from '../../core/cluster/table.ts';
import type { ConditionType } from '../api/status.ts';

const DOWN: ConditionType[] = ['Ready', 'Available', 'Redundant'];

/** The conditions that each reason makes false, most important first. */
export const REASONS = {
  ClusterNotFound: DOWN,
  NotStarted: DOWN,
  OperatorError: ['Ready'],
  NoServers: DOWN,
  MixedVolumes: DOWN,
  StrayVolumes: DOWN,
  WaitingForServers: DOWN,
  SlotsUnavailable: DOWN,
  BelowMinCopies: DOWN,
  SlotCountDiffers: ['Ready'],
  TooFewMembers: ['Ready', 'Redundant'],
  CannotDrain: ['Ready'],
  CopiesDamaged: ['Ready', 'Redundant'],
  ForeignVolume: ['Ready'],
  ServersTooOld: ['Ready'],
  NodeLost: ['Ready'],
  ServersNotReady: ['Ready'],
  CopiesMissing: ['Ready', 'Redundant'],
  Moving: ['Ready'],
  Replacing: ['Ready'],
  Draining: ['Ready'],
  Restarting: ['Ready'],
  Settling: ['Ready'],
  Rotating: ['Ready', 'KeysCurrent'],
  BadCertificates: ['Ready'],
  OldKeysAccepted: ['KeysCurrent'],
  DiskFull: ['SpaceAvailable'],
  CannotExpand: ['StorageCurrent'],
  Expanding: ['StorageCurrent'],
  BadPin: ['PinsHeld'],
  PinPending: ['PinsHeld'],
  LevelPending: ['LevelCurrent'],
  LevelHeld: ['LevelCurrent'],
  DomainsShared: ['DomainsSeparate'],
} as const satisfies Record<string, readonly ConditionType[]>;

export type Reason = keyof typeof REASONS;

/** Something that is not as it should be. Its message must not vary while nothing changes. */
export interface Finding {
  reason: Reason;
  message: string;
  /** Missing if it concerns every tier. */
  tier?: Role;
}

export function breaks({ reason }: Finding, condition: ConditionType): boolean {
  return (REASONS[reason] as readonly ConditionType[]).includes(condition);
}

const MAX_LISTED = 5;

export function listOf(items: string[]): string {
  const more = items.length - MAX_LISTED;
  return items.slice(0, MAX_LISTED).join(', ') + (more > 0 ? ` and ${more} more` : '');
}

export function countOf(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}
