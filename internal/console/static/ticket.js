// What can be said of one ticket, and done to it.

import {call} from './api.js';
import {h} from './dom.js';
import {between, count, estimate, number, someOf} from './format.js';
import {ask, attempt, clip, row, table, toast} from './parts.js';

/** @param {Ticket} t */
export const nameOf = t => t.label || t.id;

/**
 * outcome is how it ended, with the count or the error, and the link to its result.
 * @param {Ticket} t
 */
export function outcome(t) {
  const details = [t.result_count !== undefined && count(t.result_count, 'result'), t.error?.message ?? t.message].filter(Boolean);
  return [
    h(t.state === 'completed' ? 'span.good' : t.state === 'cancelled' ? 'span.dim' : 'span.bad', {}, t.state),
    details.length > 0 && `: ${details.join('; ')}`,
    ...(/^https?:/i.test(t.result_url ?? '') ? [' ', h('a', {href: t.result_url, target: '_blank', rel: 'noopener noreferrer'}, 'Open the result')] : []),
  ];
}

/** @param {Ticket} t */
export function cancel(t) {
  ask('Cancel this search?', h('p', {}, `${nameOf(t)} ${t.state === 'queued' ? 'will leave the queue' : 'will be stopped on its nodes'}.`), {
    label: 'Cancel the search', prompt: 'Reason',
    async run(message) {
      const ended = await call('DELETE tickets/{id}', {id: t.id, outcome: 'cancelled', message});
      toast(`${nameOf(t)} is ${ended.state}.`);
      dispatchEvent(new Event('changed'));
    },
  });
}

/** @param {Ticket} t */
export const explain = t => attempt(async () => {
  const e = await call('GET tickets/{id}/explain', {id: t.id});
  const facts = Object.entries({
    Ticket: t.id,
    Workload: [e.workload, e.classification].filter(Boolean).join(', because '),
    Nodes: someOf(e.nodes),
    Reason: e.reason,
    Position: e.position && number(e.position),
    'Still to wait': e.position && estimate(e.estimated_wait),
    'To let it in': e.remedy?.advice,
  });
  ask(`The search is ${e.state}`, [
    h('dl', {}, facts.map(([name, value]) => (value ? [h('dt', {}, name), h('dd', {}, value)] : []))),
    e.remedy?.sql && h('pre', {}, e.remedy.sql),
    e.holders.length > 0 && table(['Held by', 'User', 'Workload', 'Queries', 'Slots', 'For up to'], e.holders.map((holder, i) =>
      row(String(i), clip(holder.org), clip(holder.user), clip(holder.workload), number(holder.queries), number(holder.slots), between(holder.since)))),
    e.other_holders > 0 && h('p.dim', {}, `${count(e.other_holders, 'other user')} hold the rest.`),
  ]);
});
