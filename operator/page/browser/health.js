/** @import { View } from '../view.ts' */
/** @import { Condition } from '../../api/status.ts' */
import { html } from './elements.js';
import { time } from './format.js';

const CHANGES = [
  'Moving',
  'Draining',
  'Restarting',
  'Settling',
  'PinPending',
  'Rotating',
  'OldKeysAccepted',
  'LevelPending',
  'LevelHeld',
];
const STOPS_SERVICE = ['Available', 'SpaceAvailable'];

/** @param {Condition} condition */
function toneOf({ type, status, reason }) {
  if (status === 'True') return 'good';
  if (STOPS_SERVICE.includes(type)) return 'bad';
  return CHANGES.includes(reason) ? 'busy' : 'warn';
}

/**
 * @param {Condition[]} conditions
 * @returns {{ label: string, tone: string }}
 */
function overallHealth(conditions) {
  const failing = (/** @type {string} */ type) =>
    conditions.some((each) => each.type === type && each.status !== 'True');
  const tones = conditions.map(toneOf);
  if (failing('Available')) return { label: 'Unavailable', tone: 'bad' };
  if (failing('SpaceAvailable')) return { label: 'Out of space', tone: 'bad' };
  if (failing('Redundant')) return { label: 'Degraded', tone: 'warn' };
  if (tones.includes('warn')) return { label: 'Needs attention', tone: 'warn' };
  return tones.includes('busy')
    ? { label: 'Healthy, changing', tone: 'busy' }
    : { label: 'Healthy', tone: 'good' };
}

/** @param {View} view */
export function summary({ cluster, conditions, balancer, featureLevel, wallMs }) {
  const level = featureLevel ? ` · feature level ${featureLevel}` : '';
  const { label, tone } = overallHealth(conditions);
  return [
    html('strong', {}, cluster),
    html('span', { class: `badge ${tone}` }, label),
    html('small', {}, `Balancer ${balancer.toLowerCase()}${level} · as of ${time(wallMs)}`),
  ];
}

/** @param {View} view */
export function health({ conditions }) {
  const badges = conditions.map((condition) =>
    html(
      'span',
      { class: `badge ${toneOf(condition)}` },
      `${condition.status === 'True' ? '✓' : '✗'} ${condition.type}`,
    ),
  );
  const causes = conditions
    .filter(({ status }) => status !== 'True')
    .map((condition) => {
      const { type, reason, message, lastTransitionTime } = condition;
      const since = html('small', {}, `· since ${time(Date.parse(lastTransitionTime))}`);
      return html(
        'p',
        {},
        html('b', { class: toneOf(condition) }, `Not ${type} (${reason})`),
        `: ${message} `,
        since,
      );
    });
  return [html('div', { class: 'badges' }, ...badges), ...causes];
}
