/** @import { MoveView, View } from '../view.ts' */
import { html, remark, rowGroup } from './elements.js';
import { bytes, count, duration, number, time } from './format.js';

/** The size is an estimate, so a copy is not shown as whole until it is. */
const MAX_COPYING_PART = 0.95;

/** @param {MoveView} move */
function moveRow({ tier, slot, from, to, step, sentBytes, sizeBytes, ageMs, stalledMs }) {
  const part =
    step === 'finishing' ? 1 : Math.min(MAX_COPYING_PART, sentBytes / Math.max(1, sizeBytes));
  const said = {
    waiting: 'waiting',
    copying: `${bytes(sentBytes)} of about ${bytes(sizeBytes)}`,
    finishing: 'copied',
  };
  return [
    `${tier} ${slot}`,
    to.length > 0 ? `${from ?? 'repair'} → ${to.join(', ')}` : `leaving ${from}`,
    html('progress', { value: part.toFixed(3), 'aria-label': `${tier} slot ${slot}` }),
    stalledMs > 0
      ? html('b', { class: 'warn' }, `no progress for ${duration(stalledMs)}`)
      : said[step],
    duration(ageMs),
  ];
}

/** @param {View} view */
export function moves({ moves: { ended, underWay, listed } }) {
  if (underWay === 0) return [remark('Nothing is moving.')];
  /** @type {[string, string][]} */
  const columns = [
    ['Slot', 'tight'],
    ['Copy', 'tight'],
    ['Progress', ''],
    ['', 'tight'],
    ['For', 'number tight'],
  ];
  const unlisted = underWay > listed.length ? `, of which ${listed.length} are shown` : '';
  return [
    html('table', {}, rowGroup(columns, listed.map(moveRow))),
    remark(`${count(underWay, 'move')} under way${unlisted}; ${number(ended)} ended so far.`),
  ];
}

/** @param {View} view */
export function hot({ hotDirectories }) {
  if (hotDirectories.length === 0) return [remark('No directory is busy.')];
  const rows = hotDirectories.map(
    ({ id, path, readsPerSecond, writesPerSecond, shards, readers }) => [
      path === null ? `directory ${id}` : html('code', {}, path),
      number(readsPerSecond),
      number(writesPerSecond),
      shards ?? '–',
      html('span', { title: readers.join(', ') }, readers.length),
    ],
  );
  /** @type {[string, string][]} */
  const figures = ['Reads/s', 'Writes/s', 'Shards', 'Readers'].map((heading) => [
    heading,
    'number tight',
  ]);
  return [html('table', {}, rowGroup([['Path', ''], ...figures], rows))];
}

/** @param {View} view */
export function decisions(view) {
  if (view.decisions.length === 0) return [remark('This operator has decided nothing yet.')];
  const rows = view.decisions.map(({ wallMs, type, reason, message }) => [
    time(wallMs),
    html('b', { class: type === 'Warning' ? 'warn' : '' }, reason),
    message,
  ]);
  return [
    html(
      'table',
      {},
      rowGroup(
        [
          ['Time', 'tight'],
          ['Decision', 'tight'],
          ['Reason', ''],
        ],
        rows,
      ),
    ),
  ];
}
