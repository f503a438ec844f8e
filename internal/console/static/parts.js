// The pieces that several pages are made of.

import {byId, h, show} from './dom.js';

/** @typedef {import('./dom.js').Child} Child */

/** @param {string} title @param {Child[]} children */
export const card = (title, ...children) => h('section.card', {'data-key': title}, h('h2', {}, title), ...children);

/** @param {string} text */
export const empty = text => h('p.empty', {}, text);

/** @param {string[]} warnings */
export const notices = warnings => h('div', {'data-key': 'notices'}, [...new Set(warnings)].map(warning => h('p.notice.warn', {}, warning)));

/**
 * clip shows a name of any length on one line.
 * @param {string} text
 */
export const clip = text => h('span.clip', {title: text}, text);

/** @param {Child[]} cells those that are not a td are put in one */
export const cellsOf = (...cells) => cells.map(cell => (cell instanceof HTMLTableCellElement ? cell : h('td', {}, cell)));

/** @param {string} key @param {Child[]} cells */
export const row = (key, ...cells) => h('tr', {'data-key': key}, cellsOf(...cells));

/** @param {Child[]} headers @param {Element[]} rows */
export const table = (headers, rows) =>
  h('table', {}, h('thead', {}, h('tr', {}, headers.map(header => h('th', {scope: 'col'}, header)))), h('tbody', {}, rows));

/** @param {string} label @param {() => void} click @param {import('./dom.js').Attributes} attributes */
export const button = (label, click, attributes = {}) => h('button', {type: 'button', click, ...attributes}, label);

/** @param {number} part from 0 to 1 @param {string} text */
export const gauge = (part, text) =>
  h('div.gauge', {}, h(part >= 1 ? 'div.track.full' : 'div.track', {'--part': Math.min(part || 0, 1), 'aria-hidden': true}), h('span', {}, text));

/**
 * inTreeOrder puts each workload below its parent.
 * @template {{name: string, parent?: string}} T
 * @param {T[]} workloads
 * @returns {{workload: T, depth: number}[]}
 */
export function inTreeOrder(workloads, parent = '', depth = 0) {
  return workloads.filter(w => (w.parent ?? '') === parent)
    .flatMap(workload => [{workload, depth}, ...(workload.name ? inTreeOrder(workloads, workload.name, depth + 1) : [])]);
}

/** @type {number | undefined} */
let toastTimer;

/** @param {string} text */
export function toast(text) {
  const place = byId('toast', HTMLElement);
  show(place, text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => show(place), 6000);
}

/**
 * ask opens the dialog. With an action it has a button for it, and stays open with the
 * error if that fails. Close has the focus, so a stray Enter changes nothing.
 * @param {string} title
 * @param {Child} content
 * @param {{label: string, prompt: string, run: (answer: string) => Promise<void>}} [action]
 */
export function ask(title, content, action) {
  const dialog = byId('dialog', HTMLDialogElement);
  const answer = Object.assign(document.createElement('input'), {maxLength: 80, size: 30});
  const failure = h('p.bad', {role: 'alert'});
  const form = h('form.bar', {},
    action && [h('label', {}, `${action.prompt} `, answer), h('button.primary', {}, action.label)],
    button('Close', () => dialog.close(), {autofocus: true}));
  let running = false;
  form.addEventListener('submit', async event => {
    event.preventDefault();
    if (running) return;
    running = true;
    // By then this dialog may have been closed, and another opened.
    await action?.run(answer.value).then(() => form.isConnected && dialog.close(),
      error => (form.isConnected && dialog.open ? show(failure, error.message) : toast(`That did not work: ${error.message}`)));
    running = false;
  });
  dialog.close();
  dialog.replaceChildren(h('div', {}, h('h2', {id: 'dialog-title'}, title), content, failure, form));
  dialog.showModal();
}

/**
 * attempt says so if what a button began fails.
 * @param {() => Promise<void>} work
 */
export const attempt = work => () => work().catch(error => ask('That did not work', h('p.bad', {}, error.message)));
