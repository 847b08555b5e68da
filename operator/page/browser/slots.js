/** @import { MemberView, SlotState, TierView, View } from '../view.ts' */
import { html, remark, rowGroup } from './elements.js';
import { bytes, count, number, roundUp, TIER_NAMES } from './format.js';

const HEAT_LEVELS = 5;
/** An idle cluster must not look hot. */
const LEAST_SCALE = 10;
const MAX_LARGE_SLOTS = 256;

/** @type {Record<SlotState, string>} */
const STATES = {
  whole: '',
  moving: 'moving',
  arriving: 'copy arriving',
  short: 'short of copies',
  unserved: 'not served',
};

/** @type {(level: number, state: SlotState, title: string) => Element} */
const cell = (level, state, title) => html('span', { class: `slot h${level} ${state}`, title });

/**
 * @param {TierView} tier
 * @param {MemberView} member
 * @param {number} scale
 */
function mapOf(tier, { slots }, scale) {
  const cells = slots.map(([slot, rate, state]) => {
    // By the square root, so that one very hot slot does not make all others look idle.
    const level = Math.min(HEAT_LEVELS, Math.ceil(Math.sqrt(rate / scale) * HEAT_LEVELS));
    const facts = [state !== 'arriving' && `${number(rate)} requests/s`, STATES[state]].filter(
      Boolean,
    );
    return cell(level, state, `slot ${slot}: ${facts.join(', ')}`);
  });
  return html('div', { class: tier.slots > MAX_LARGE_SLOTS ? 'map dense' : 'map' }, ...cells);
}

/**
 * @param {TierView} tier
 * @param {MemberView} member
 * @param {number} scale
 */
function rowOf(tier, member, scale) {
  const {
    name,
    state,
    weight,
    slots,
    requestsPerSecond,
    relativeLoad,
    overloaded,
    queueDelayMs,
    disk,
  } = member;
  const trouble =
    state !== 'active' && html('b', { class: state === 'draining' ? 'busy' : 'bad' }, ` ${state}`);
  const load = relativeLoad === null || tier.tier === 'index' ? '–' : `${relativeLoad.toFixed(2)}×`;
  const space = disk && {
    class: disk.full ? 'bad' : '',
    title: `${bytes(disk.usedBytes)} of ${bytes(disk.totalBytes)}`,
  };
  return [
    html('span', { title: `weight ${weight}` }, name, trouble),
    mapOf(tier, member, scale),
    number(slots.filter((slot) => slot[2] !== 'arriving').length),
    disk
      ? html('span', { title: `requests wait ${queueDelayMs} ms` }, number(requestsPerSecond))
      : '–',
    overloaded ? html('b', { class: 'warn', title: 'overloaded' }, load) : load,
    disk && space
      ? html(
          'span',
          space,
          disk.full ? 'full' : `${Math.round((100 * disk.usedBytes) / disk.totalBytes)}%`,
        )
      : '–',
  ];
}

/** @param {View} view */
export function slots({ tiers }) {
  if (tiers.length === 0) return [remark('There are no mapping tables yet.')];
  // The index's one slot gets all of its tier's requests, and would dwarf the rest.
  const spread = tiers.filter(({ tier }) => tier !== 'index').flatMap(({ members }) => members);
  const scale = roundUp(
    Math.max(LEAST_SCALE, ...spread.flatMap((member) => member.slots.map(([, rate]) => rate))),
  );
  const groups = tiers.map((tier) => {
    const facts = `${count(tier.slots, 'slot')}, ${count(tier.copies, 'copy', 'copies')}, table ${tier.version}`;
    const figures = ['Leads', 'Requests/s', 'Of share', 'Disk'];
    return rowGroup(
      [
        [html('h3', {}, TIER_NAMES[tier.tier]), 'tight'],
        [facts, ''],
        ...figures.map((heading) => /** @type {[string, string]} */ ([heading, 'number tight'])),
      ],
      tier.members.map((member) => rowOf(tier, member, scale)),
    );
  });
  const heats = Array.from({ length: HEAT_LEVELS + 1 }, (_, level) =>
    cell(level, 'whole', `up to ${number(scale * (level / HEAT_LEVELS) ** 2)} requests/s`),
  );
  const states = Object.entries(STATES).flatMap(([state, name]) =>
    name ? html('span', {}, cell(0, /** @type {SlotState} */ (state), name), name) : [],
  );
  const legend = html(
    'div',
    { class: 'legend' },
    html('span', {}, 'idle', ...heats, `${number(scale)} requests/s`),
    ...states,
  );
  return [html('table', {}, ...groups), legend];
}
