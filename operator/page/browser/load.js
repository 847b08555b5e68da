/** @import { TierView, View } from '../view.ts' */
import { html, remark, svg } from './elements.js';
import { duration, number, roundUp, TIER_NAMES } from './format.js';

const COLOURS = 8;
const HEIGHTS = { index: 64, mds: 150, osd: 64 };
const WIDTH = 480;
const MARGIN = { left: 44, right: 4, top: 8, bottom: 18 };
const MINUTE_MS = 60_000;
const LEAST_SCALE = 10;

/**
 * @param {TierView} tier
 * @param {number[]} agesMs
 */
function chartOf({ tier, members }, agesMs) {
  const height = HEIGHTS[tier] + MARGIN.top + MARGIN.bottom;
  const spanMs = Math.max(1, Math.round((agesMs[0] ?? 0) / MINUTE_MS)) * MINUTE_MS;
  const peak = Math.max(
    LEAST_SCALE,
    ...members.map(({ history }) => Math.max(...history.map((rate) => rate ?? 0))),
  );
  const step = roundUp(peak / (tier === 'mds' ? 4 : 2));
  const steps = Math.ceil(peak / step);
  const right = WIDTH - MARGIN.right;
  const x = (/** @type {number} */ ageMs) => right - ((right - MARGIN.left) * ageMs) / spanMs;
  const y = (/** @type {number} */ rate) =>
    MARGIN.top + HEIGHTS[tier] * (1 - rate / (step * steps));

  const grid = Array.from({ length: steps + 1 }, (_, at) => at * step).flatMap((rate) => [
    svg('line', { x1: MARGIN.left, x2: right, y1: y(rate), y2: y(rate) }),
    svg('text', { x: MARGIN.left - 6, y: y(rate) + 4, 'text-anchor': 'end' }, number(rate)),
  ]);
  const times = [
    svg('text', { x: MARGIN.left, y: height - 3 }, `${duration(spanMs)} ago`),
    svg('text', { x: right, y: height - 3, 'text-anchor': 'end' }, 'now'),
  ];
  const lines = members.map(({ name, history }, at) => {
    // The line breaks where the member did not answer.
    let drawing = false;
    const points = history.map((rate, sample) => {
      const ageMs = agesMs[sample] ?? 0;
      const joined = drawing;
      drawing = rate !== null && ageMs <= spanMs;
      return drawing
        ? `${joined ? 'L' : 'M'}${x(ageMs).toFixed(1)} ${y(rate ?? 0).toFixed(1)}h0`
        : '';
    });
    return svg('path', { class: `c${at % COLOURS}`, d: points.join('') }, svg('title', {}, name));
  });
  const label = `Requests per second of each member of the ${tier} tier`;
  const keys = members.map(({ name }, at) =>
    html('span', {}, html('span', { class: `key c${at % COLOURS}` }), name),
  );
  return html(
    'figure',
    {},
    html('figcaption', { class: 'legend' }, html('h3', {}, TIER_NAMES[tier]), ...keys),
    svg(
      'svg',
      { viewBox: `0 0 ${WIDTH} ${height}`, role: 'img', 'aria-label': label },
      ...grid,
      ...times,
      ...lines,
    ),
  );
}

/** @param {View} view */
export function load({ tiers, historyAgesMs }) {
  return tiers.length > 0
    ? tiers.map((tier) => chartOf(tier, historyAgesMs))
    : [remark('No member has reported yet.')];
}
