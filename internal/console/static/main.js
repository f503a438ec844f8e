// The frame: which page shows, signing in, and keeping it live.

import {ApiError, call, token} from './api.js';
import {byId, h, show} from './dom.js';
import {span} from './format.js';
import {isWatching} from './notifications.js';
import * as overview from './overview.js';
import * as searches from './searches.js';
import * as settings from './settings.js';

const pauseMillis = 1500;
const pages = new Map([['overview', overview], ['searches', searches], ['settings', settings]]);
const main = /** @type {HTMLElement} */ (document.querySelector('main'));

/** @type {Status['leaders']} */
let leaders = [];
/** @type {Map<string, number>} when each page was last drawn */
const drawnAt = new Map();
let wake = () => {};

function currentPage() {
  const name = location.hash.slice(1).split('?')[0];
  return pages.has(name) ? name : 'overview';
}

function route() {
  for (const name of pages.keys()) byId(name, HTMLElement).hidden = name !== currentPage();
  for (const link of document.querySelectorAll('nav a')) link.ariaCurrent = link.getAttribute('href') === `#${currentPage()}` ? 'page' : null;
  wake();
}

/** A page does not wait for the status: tickets can be listed while there is no arbiter. */
async function refresh() {
  const status = call('GET status');
  const noted = status.then(s => {
    leaders = s.leaders;
    show(byId('cluster', HTMLElement), s.cluster);
  });
  const name = currentPage();
  const [page, cluster] = await Promise.allSettled([
    Promise.all([pages.get(name)?.refresh(status), name !== 'searches' && isWatching() && searches.refresh()]), noted,
  ]);
  if (page.status === 'fulfilled') drawnAt.set(name, Date.now());
  main.classList.toggle('stale', page.status === 'rejected');
  report(page.status === 'rejected' ? page.reason : cluster.status === 'rejected' ? cluster.reason : undefined);
}

/** @param {Error} [error] */
function report(error) {
  const code = error instanceof ApiError ? error.code : '';
  const signIn = byId('sign-in', HTMLFormElement);
  const locked = code === 'unauthenticated';
  if (signIn.hidden === locked) {
    [signIn.hidden, main.hidden] = [!locked, locked];
    byId('token', HTMLInputElement).focus();
  }
  byId('sign-out', HTMLElement).hidden = !token.get();
  const down = code === 'unreachable' || code === 'unavailable';
  const lastHeard = drawnAt.get(currentPage());
  const age = lastHeard && main.classList.contains('stale') ? ` What you see is ${span((Date.now() - lastHeard) / 1000)} old.` : '';
  const others = leaders.filter(l => code === 'unreachable' && l.http_address && l.http_address !== location.host);
  show(byId('trouble', HTMLElement), error && (!locked || token.get() !== '') && h('p.notice.bad', {},
    down ? `${code === 'unreachable' ? 'Disconnected' : 'The cluster is unavailable'}: ${error.message}. Trying again.` : error.message,
    down && h('span', {'aria-hidden': true}, age),
    others.map(l => h('a', {href: `${location.protocol}//${l.http_address}/console/${location.hash}`}, `Open ${l.name}`))));
}

async function keepLive() {
  for (;;) {
    const woken = new Promise(resolve => { wake = () => resolve(undefined); });
    if (!document.hidden || isWatching()) await refresh();
    await Promise.race([woken, new Promise(resolve => setTimeout(resolve, pauseMillis))]);
  }
}

/** @param {string} theme */
function setTheme(theme) {
  localStorage.setItem('slotd-theme', theme);
  document.documentElement.dataset.theme = theme;
  show(byId('theme', HTMLElement), `Theme: ${theme}`);
}

byId('theme', HTMLElement).addEventListener('click', () => {
  const themes = ['auto', 'light', 'dark'];
  setTheme(themes[(themes.indexOf(document.documentElement.dataset.theme ?? '') + 1) % themes.length]);
});
byId('sign-in', HTMLFormElement).addEventListener('submit', event => {
  event.preventDefault();
  const input = byId('token', HTMLInputElement);
  token.set(input.value.trim().replace(/[^ -~]/g, '?')); // A header cannot carry the others.
  input.value = '';
  wake();
});
byId('sign-out', HTMLElement).addEventListener('click', () => {
  token.set('');
  location.reload();
});
addEventListener('hashchange', route);
addEventListener('changed', () => wake());
document.addEventListener('visibilitychange', () => wake());

setTheme(localStorage.getItem('slotd-theme') ?? 'auto');
route();
keepLive();
