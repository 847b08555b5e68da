import { type Figures, PROCESSES } from './measure.ts';

const COLOURS = ['#0b66c3', '#d9730d', '#8a8f98'];
const LABELS = 130;
const PANEL = 330;
const BAR = 10;
const TOP = 62;
/** The right end of a panel is left for the figure of the longest bar. */
const LONGEST = PANEL - 55;

/** One panel for each number of processes, with a bar for each phase and system. */
export function chartOf(phases: string[], medians: [system: string, Figures][]): string {
  const rowHeight = BAR * medians.length + 10;
  const width = LABELS + PANEL * PROCESSES.length;
  const height = TOP + rowHeight * phases.length;
  const text = (x: number, y: number, words: string | number, more = ''): string =>
    `<text x="${x}" y="${y}"${more}>${words}</text>`;
  const box = (x: number, y: number, length: number, system: number): string =>
    `<rect x="${x}" y="${y}" width="${length}" height="${BAR - 1}" fill="${COLOURS[system]}"/>`;
  const parts = medians.flatMap(([name], system) => [
    box(LABELS + 90 * system, 12, 14, system),
    text(LABELS + 90 * system + 19, 21, name),
  ]);
  for (const [row, phase] of phases.entries())
    parts.push(text(LABELS - 8, TOP + row * rowHeight + 19, phase, ' text-anchor="end"'));
  for (const [panel, processes] of PROCESSES.entries()) {
    const left = LABELS + panel * PANEL;
    const rates = phases.map((phase) =>
      medians.map(([, figures]) => figures[`${phase}, ${processes}`] as number),
    );
    parts.push(
      text(
        left,
        48,
        `Operations per second, ${processes} ${processes === 1 ? 'process' : 'processes'}`,
        ' font-weight="bold"',
      ),
    );
    for (const [row, ofPhase] of rates.entries()) {
      for (const [system, rate] of ofPhase.entries()) {
        const y = TOP + row * rowHeight + system * BAR;
        const length = Math.ceil((LONGEST * rate) / Math.max(...rates.flat()));
        parts.push(
          box(left, y, length, system),
          text(left + length + 4, y + 8, rate.toLocaleString('en'), ' font-size="9"'),
        );
      }
    }
  }
  const frame = `width="${width}" height="${height}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${frame} font-family="sans-serif" font-size="12">\n<title>Metadata rates through a mount</title>\n<rect ${frame} fill="#fff"/>\n${parts.join('\n')}\n</svg>\n`;
}
