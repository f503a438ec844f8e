// Queued, running and finished tickets. The filter is in the address, so it can be shared.

import {call} from './api.js';
import {byId, h, show} from './dom.js';
import {between, count, estimate, number, size, someOf} from './format.js';
import {noteTickets} from './notifications.js';
import {button, card, clip, empty, gauge, notices, row, table} from './parts.js';
import {cancel, explain, nameOf, outcome} from './ticket.js';

const pageSize = 15;
const form = byId('filter', HTMLFormElement);
const inputs = [...form.querySelectorAll('input')];

/** @type {Record<string, string>} */
let filter = {};

/** One list. It is paged, so that 10,000 tickets cost the browser what a few do. */
class List {
  /** @type {string[]} the token of each page up to the one shown, but the first */
  tokens = [];

  /**
   * @param {string} title
   * @param {Record<string, string | boolean>} query
   * @param {string[]} headers
   * @param {(ticket: Ticket) => import('./dom.js').Child[]} cells
   */
  constructor(title, query, headers, cells) {
    this.title = title;
    this.query = query;
    this.headers = headers;
    this.cells = cells;
  }

  /** @returns {Promise<TicketPage>} */
  async load() {
    const page = await call('GET tickets', {...filter, ...this.query, page_size: pageSize, page_token: this.tokens.at(-1) ?? ''});
    return page.tickets.length === 0 && this.tokens.pop() ? this.load() : page;
  }

  /** @param {TicketPage} page */
  draw({tickets, remaining, next_page_token: next}) {
    if (tickets.length === 0) {
      return card(this.title, empty(Object.values(filter).some(Boolean) ? 'None match the filter.' : this.title === 'Finished' ? 'None in the last 5 minutes.' : 'None.'));
    }
    /** @param {string} label @param {string[] | false} tokens */
    const turn = (label, tokens) => button(label, () => {
      this.tokens = tokens || this.tokens;
      dispatchEvent(new Event('changed'));
    }, {'aria-disabled': !tokens, 'aria-label': `${label} page of ${this.title}`});
    return card(this.title,
      table(['Search', 'Organization', 'User', 'Workload', ...this.headers],
        tickets.map(t => row(t.id, h('span.clip', {title: `${t.id} ${t.label}`}, nameOf(t)), clip(t.org), clip(t.user), clip(t.workload), ...this.cells(t)))),
      (next !== undefined || this.tokens.length > 0) && h('p.bar', {},
        turn('Previous', this.tokens.length > 0 && this.tokens.slice(0, -1)), turn('Next', next !== undefined && [...this.tokens, next]),
        h('span.dim', {}, `Page ${this.tokens.length + 1}; ${number(remaining)} more follow`)));
  }
}

/** @param {Ticket} t */
const cancelButton = t => button('Cancel', () => cancel(t), {'aria-label': `Cancel ${nameOf(t)}`});

/** @param {Ticket} t */
function progress({progress: p}) {
  if (!p) return h('span.dim', {}, 'not reported');
  const text = [p.fraction && `${Math.round(100 * p.fraction)}%`, p.rows_scanned && count(p.rows_scanned, 'row'), p.bytes_scanned && size(p.bytes_scanned)];
  return gauge(Math.min(p.fraction, 0.999), text.filter(Boolean).join(', ') || '0%');
}

const lists = [
  new List('Queued', {state: 'queued'}, ['Position', 'Waited', 'Still to wait', 'Reason', ''], t => [
    number(t.position ?? 1), between(t.created_at), estimate(t.estimated_wait), h('td.wide', {}, t.reason),
    [button('Why?', explain(t), {'aria-label': `Why does ${nameOf(t)} wait?`}), cancelButton(t)],
  ]),
  new List('Running', {state: 'running'}, ['Running for', 'Nodes', 'Progress', ''], t => [
    between(t.started_at ?? t.created_at), clip(someOf(t.nodes.map(n => n.name))), h('td.wide', {}, progress(t)), cancelButton(t),
  ]),
  new List('Finished', {state: 'completed,failed,cancelled,rejected,lost', last_ended_first: true}, ['Waited', 'Ran', 'Ended', 'Outcome'], t => [
    between(t.created_at, t.started_at ?? t.ended_at), t.started_at && between(t.started_at, t.ended_at), `${between(t.ended_at ?? '')} ago`,
    h('td.wide', {}, outcome(t)),
  ]),
];

export async function refresh() {
  const asked = filter;
  const pages = await Promise.all(lists.map(list => list.load()));
  if (asked !== filter) return;
  noteTickets(pages.flatMap(page => page.tickets), filter);
  show(byId('tickets', HTMLElement), notices(pages.flatMap(page => page.warnings)), lists.map((list, i) => list.draw(pages[i])));
}

/** The link to the page itself has no filter, and leaves it as it is. */
function readFilter() {
  if (!location.hash.startsWith('#searches?')) return;
  const given = new URLSearchParams(location.hash.slice('#searches?'.length));
  filter = Object.fromEntries(inputs.map(input => [input.name, input.value = given.get(input.name) ?? '']));
  lists.forEach(list => { list.tokens = []; });
}

form.addEventListener('submit', event => {
  event.preventDefault();
  location.hash = `searches?${new URLSearchParams(inputs.filter(input => input.value.trim()).map(input => [input.name, input.value.trim()]))}`;
});
form.addEventListener('reset', () => { location.hash = 'searches?'; });
addEventListener('hashchange', readFilter);
readFilter();
