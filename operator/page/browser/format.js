export const TIER_NAMES = { index: 'Index', mds: 'Metadata', osd: 'Data' };

/** @type {(value: number) => string} */
export const number = (value) => value.toLocaleString('en');

/** @type {(value: number, one: string, many?: string) => string} */
export const count = (value, one, many = `${one}s`) =>
  `${number(value)} ${value === 1 ? one : many}`;

/** @type {(wallMs: number) => string} */
export const time = (wallMs) => {
  const date = new Date(wallMs);
  const day =
    date.toDateString() === new Date().toDateString() ? '' : `${date.toLocaleDateString('sv')} `;
  return day + date.toLocaleTimeString('en-GB');
};

/** @param {number} value */
export function bytes(value) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(1, value)) / 10));
  return power === 0 ? `${value} B` : `${(value / 1024 ** power).toFixed(1)} ${' KMGTP'[power]}iB`;
}

/** @param {number} ms */
export function duration(ms) {
  const seconds = Math.round(ms / 1000);
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

/**
 * The least of 1, 2, 5, 10, 20, … that is not below `value`, so that a scale seldom changes.
 * @param {number} value
 */
export function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(1, value)));
  return unit * ([1, 2, 5].find((step) => step * unit >= value) ?? 10);
}
