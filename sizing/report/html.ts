import type { Plan, Result } from '../result.ts';
import { cellOf, FIGURES, type Figure, rowsAt, sizesIn } from './figures.ts';
import { html, Markup } from './markup.ts';
import { describeInput, describeRecommendation, SIMULATED, whole } from './sentences.ts';

const STYLE = new Markup(`
:root { color-scheme: light dark; --own: light-dark(#0b62c4, #6db1ff); --rival: light-dark(#8b95a1, #78828e); --rule: #8884; }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 74rem; margin: 0 auto; padding: 1rem; overflow-wrap: anywhere; }
.notice { border-left: 4px solid #d99000; background: #d9900020; padding: .5rem .8rem; }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(21rem, 100%), 1fr)); gap: 1.5rem 2.5rem; margin: 1.5rem 0; }
figure { margin: 0; break-inside: avoid; }
figcaption small { display: block; opacity: .75; margin-bottom: .3rem; }
.bar { display: grid; grid-template-columns: 9.5rem 1fr 3.6rem; gap: .4rem; align-items: center; font-size: 13px; }
.bar :last-child, td, th { text-align: right; font-variant-numeric: tabular-nums; }
svg { width: 100%; fill: var(--rival); }
.bar svg { height: 11px; }
.own { font-weight: 600; }
.own svg, svg.own { fill: var(--own); }
.columns { height: 12rem; }
.columns line { stroke: currentColor; stroke-dasharray: 4 3; }
.wide, pre { overflow-x: auto; }
pre { border: 1px solid var(--rule); padding: .8rem; }
table { border-collapse: collapse; width: 100%; font-size: 13px; white-space: nowrap; }
td, th { padding: .15rem .5rem; border-bottom: 1px solid var(--rule); }
tr :first-child { text-align: left; }
nav a { margin-right: 1rem; }
`);

const percent = (part: number): string => `${(100 * part || 0).toFixed(2)}%`;

function chart(title: string, meaning: string, body: Markup | Markup[]): Markup {
  return html`<figure><figcaption><b>${title}</b><small>${meaning}</small></figcaption>${body}</figure>\n`;
}

function barChart(figure: Figure, results: Result[]): Markup {
  const highest = Math.max(...results.map((result) => figure.of(result) ?? 0));
  const bars = results.map((result) => {
    const bar = html`<svg aria-hidden="true"><rect height="100%" width="${percent((figure.of(result) ?? 0) / highest)}"/></svg>`;
    const kind = result.strategy === 'dirpath' ? 'bar own' : 'bar';
    return html`<div class="${kind}"><span>${result.strategy}</span>${bar}<span>${cellOf(figure, result)}</span></div>`;
  });
  return chart(`${figure.title} (${figure.heading})`, figure.meaning, bars);
}

function entriesChart({ entriesPerServer: counts, servers, entryImbalance }: Result): Markup {
  const lowest = Math.min(...counts);
  const highest = Math.max(...counts);
  const columns = counts.map((count, server) => {
    const box = html`x="${percent((server + 0.1) / servers)}" width="${percent(0.8 / servers)}" y="${percent(1 - count / highest)}"`;
    return html`<rect ${box} height="${percent(count / highest)}"><title>server ${server}: ${whole(count)}</title></rect>`;
  });
  const mean = percent(1 - 1 / entryImbalance);
  const meaning = `from ${whole(lowest)} to ${whole(highest)}; the line is the mean`;
  const body = html`<svg class="columns own" role="img" aria-label="${meaning}">${columns}<line x2="100%" y1="${mean}" y2="${mean}"/></svg>`;
  return chart("DirPath's entries on each server", meaning, body);
}

function section({ results }: Plan, servers: number): Markup {
  const [headings = [], ...rows] = rowsAt(results, servers);
  const atSize = results.filter((result) => result.servers === servers);
  return html`<section id="mds-${servers}"><h2>${servers} MDS, simulated</h2>
<div class="wide"><table><thead><tr>${headings.map((heading) => html`<th>${heading}</th>`)}</tr></thead><tbody>
${rows.map((row) => html`<tr class="${row[0] === 'dirpath' ? 'own' : ''}">${row.map((cell) => html`<td>${cell}</td>`)}</tr>\n`)}</tbody></table></div>
<div class="charts">${FIGURES.map((figure) => barChart(figure, atSize))}${atSize.filter(({ strategy }) => strategy === 'dirpath').map(entriesChart)}</div>
</section>\n`;
}

/** One page, with no script and nothing to fetch. */
export function htmlReport(plan: Plan): string {
  const sizes = sizesIn(plan.results);
  const [recommendation = '', reason = ''] = describeRecommendation(plan);
  const manifest = plan.recommendation?.manifest;
  return html`<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>DirPath plan (simulated)</title><style>${STYLE}</style></head><body>
<h1>DirPath plan</h1>
<p class="notice">${SIMULATED}</p>
<p>${describeInput(plan).map((line) => html`${line}<br>`)}</p>
<p><b>${recommendation}</b> ${reason}</p>
${plan.warnings.map((warning) => html`<p class="notice">${warning}</p>\n`)}
${manifest ? html`<details><summary>Manifest</summary><pre>${manifest}</pre></details>` : ''}
<nav><p>Less is better in every column and chart.</p>${sizes.map((servers) => html`<a href="#mds-${servers}">${servers} MDS</a>`)}</nav>
${sizes.map((servers) => section(plan, servers))}</body></html>
`.text;
}
