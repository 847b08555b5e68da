/** @import { View } from '../view.ts' */
import { update } from './elements.js';
import { duration } from './format.js';
import { health, summary } from './health.js';
import { decisions, hot, moves } from './lists.js';
import { load } from './load.js';
import { slots } from './slots.js';

const REFRESH_MS = 2000;
const ANSWER_MS = 10_000;
const STALE_MS = 15_000;
const STORED_TOKEN = 'dirpath-token';

/** By the id of the element that each fills. */
const PARTS = { summary, health, slots, load, moves, hot, decisions };

const find = (/** @type {string} */ selector) =>
  /** @type {HTMLElement} */ (document.querySelector(selector));
const main = find('main');
const login = find('#login');
const notice = find('#notice');
const input = /** @type {HTMLInputElement} */ (find('#token'));

/** Only the newest request may change the page. */
let turn = 0;

/** @param {string} problem */
function announce(problem) {
  if (notice.textContent !== problem) notice.textContent = problem;
  notice.hidden = problem === '';
  main.classList.toggle('stale', problem !== '');
}

/** @param {View | undefined} view */
function show(view) {
  for (const [id, render] of Object.entries(PARTS))
    update(find(`#${id}`), view ? render(view) : []);
  document.title = view ? `${view.cluster} · DirPath` : 'DirPath';
  main.hidden = !view;
  login.hidden = !!view;
}

/**
 * @param {string} token
 * @returns {Promise<{ view?: View, problem?: string, refused?: boolean }>}
 */
async function ask(token) {
  try {
    const headers = { authorization: `Bearer ${encodeURIComponent(token)}` };
    const response = await fetch('page/view', { headers, signal: AbortSignal.timeout(ANSWER_MS) });
    if (response.ok) return { view: await response.json() };
    return {
      problem: (await response.text()).trim() || response.statusText,
      refused: response.status === 401,
    };
  } catch {
    return { problem: 'The operator does not answer. What is shown may be out of date.' };
  }
}

async function refresh() {
  const own = ++turn;
  const token = sessionStorage.getItem(STORED_TOKEN);
  if (!token) return show(undefined);
  const { view, problem = '', refused } = await ask(token);
  if (own !== turn) return;
  // The token is kept, since a new leader refuses it for the moment that it takes to read it.
  if (view || refused) show(view);
  const stalled = view && view.ageMs > STALE_MS;
  announce(
    stalled
      ? `The operator has not judged this cluster for ${duration(view.ageMs)}; see its log.`
      : problem,
  );
  setTimeout(() => own === turn && !document.hidden && void refresh(), REFRESH_MS);
}

/** A token in the link is taken out of the address, so that it is not shared or bookmarked with it. */
function start() {
  const token = new URLSearchParams(location.hash.slice(1)).get('token');
  if (token) {
    sessionStorage.setItem(STORED_TOKEN, token);
    history.replaceState(null, '', location.pathname);
  }
  void refresh();
}

login.addEventListener('submit', (event) => {
  event.preventDefault();
  sessionStorage.setItem(STORED_TOKEN, input.value.trim());
  input.value = '';
  void refresh();
});
document.addEventListener('visibilitychange', () => document.hidden || void refresh());
window.addEventListener('hashchange', start);
start();
