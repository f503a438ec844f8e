// Tells of searches that finish: those that the page has shown waiting or running, and
// with a filter by user, all of theirs.

import {byId, h, show} from './dom.js';
import {ask, empty, toast} from './parts.js';
import {nameOf, outcome} from './ticket.js';

const mostKept = 50;

/** @type {Set<string>} tickets that were live at the last look, and at the one before */
let live = new Set(), liveBefore = live;
/** @type {Ticket[]} the latest first */
let finished = [];
let unread = 0;
let lastEnd = 0;
/** @type {Record<string, string> | undefined} */
let lastFilter;

/** isWatching reports whether tickets are worth fetching while another page shows. */
export const isWatching = () => live.size + liveBefore.size > 0 || Boolean(lastFilter?.user);

/** @param {Ticket[]} tickets @param {Record<string, string>} filter */
export function noteTickets(tickets, filter) {
  const ended = tickets.filter(t => t.ended_at);
  /** @param {Ticket} t */
  const endOf = t => Date.parse(t.ended_at ?? '');
  const news = ended.filter(t => !finished.some(told => told.id === t.id) &&
    (live.has(t.id) || liveBefore.has(t.id) || filter === lastFilter && filter.user && endOf(t) > lastEnd));
  // The lists are not of one instant, so a ticket that ends between two of them is in neither.
  [liveBefore, live] = [live, new Set(tickets.filter(t => !t.ended_at).map(t => t.id))];
  [lastEnd, lastFilter] = [Math.max(lastEnd, ...ended.map(endOf)), filter];
  if (news.length === 0) return;
  finished = [...news, ...finished].slice(0, mostKept);
  setUnread(Math.min(unread + news.length, mostKept));
  toast(news.length === 1 ? `${nameOf(news[0])}: ${h('p', {}, outcome({...news[0], result_url: ''})).textContent}` : `${news.length} searches have finished.`);
}

/** @param {number} n */
function setUnread(n) {
  unread = n;
  show(byId('unread', HTMLElement), n > 0 && String(n));
  document.title = n > 0 ? `(${n}) slotd` : 'slotd';
}

byId('bell', HTMLElement).addEventListener('click', () => {
  setUnread(0);
  ask('Notifications', finished.length === 0
    ? empty('None yet. You are told when a search that you have seen under Searches finishes.')
    : finished.map(t => h('p', {}, h('strong', {}, h('bdi', {}, nameOf(t))), ' ', outcome(t))));
});
