// The cluster at a glance.

import {call} from './api.js';
import {byId, h, show} from './dom.js';
import {count, number, size, span} from './format.js';
import {button, card, clip, empty, gauge, inTreeOrder, notices, row, table} from './parts.js';

const mostNodes = 48;
let allNodes = false;

/** @param {Promise<Status>} asked */
export async function refresh(asked) {
  const [status, {samples, warnings}] = await Promise.all([asked, call('GET activity')]);
  show(byId('overview', HTMLElement),
    notices([...status.warnings, ...warnings]),
    tiles(status, samples),
    h('div.columns', {'data-key': 'charts'},
      chart('Queue depth', number, {waiting: samples.map(s => s.queued)}),
      chart('Wait before starting', span, {mean: samples.map(s => parseFloat(s.mean_wait)), longest: samples.map(s => parseFloat(s.max_wait))})),
    card('Workloads', workloads(status.workloads)),
    card('Nodes', nodes(status.nodes)));
}

/** @param {Status} status @param {Sample[]} samples */
function tiles(status, samples) {
  /** @param {string} label @param {string} value @param {string} detail */
  const tile = (label, value, detail) => h('div.card', {}, h('span.dim', {}, label), h('strong', {}, value), h('small', {}, detail));
  /** @param {'started' | 'rejected'} what */
  const total = what => number(samples.reduce((sum, sample) => sum + sample[what], 0));
  const [root] = status.workloads;
  return h('div.columns.tiles', {'data-key': 'tiles'},
    tile('Running', number(root.running), `${total('started')} started in 15 min`),
    tile('Queued', number(root.queued), `${total('rejected')} rejected in 15 min`),
    tile('Slots in use', number(status.slots_used), `of ${number(status.slots_total)}`),
    tile('Nodes ready', number(status.nodes.filter(n => n.state === 'ready').length), `of ${number(status.nodes.length)}`),
    tile('Leaders', number(status.leaders.filter(l => l.connected).length), `the arbiter is ${status.arbiter}`));
}

/** @param {string} title @param {(value: number) => string} label @param {Record<string, number[]>} series */
function chart(title, label, series) {
  const lines = Object.entries(series).map(([name, values], i) => ({name, values, most: Math.max(0, ...values), colour: i ? 'second' : 'first'}));
  const top = Math.max(...lines.map(line => line.most)) || 1;
  const width = Math.max(lines[0].values.length, 1);
  const summary = lines.map(line => `${line.name} up to ${label(line.most)}`);
  return h('section.card.chart', {},
    h('div.spread', {}, h('h2', {}, title), h('span.spread', {}, lines.map((line, i) => h(`span.${line.colour}`, {}, summary[i])))),
    h('svg', {viewBox: `0 0 ${width} 100`, preserveAspectRatio: 'none', role: 'img', 'aria-label': `${title}: ${summary.join(', ')}`},
      lines.map(line => h(`path.${line.colour}`, {d: `M0 100${line.values.map(v => `V${(100 - 100 * v / top).toFixed(1)}h1`).join('')}V100`}))),
    h('small.spread', {}, h('span', {}, '15 minutes ago'), h('span', {}, 'now')));
}

/** @param {number} used @param {number} limit 0 for none */
const use = (used, limit) => (limit ? gauge(used / limit, `${number(used)} of ${number(limit)}`) : number(used));

/** @param {WorkloadStatus[]} all */
function workloads(all) {
  return table(['Workload', 'Slots', 'Running', 'Queued'], inTreeOrder(all).map(({workload: w, depth}) => row(w.name,
    h('span.indent', {'--depth': depth}, clip(w.name)), use(w.slots_used, w.slot_limit), use(w.running, w.concurrency_limit),
    w.queued ? h('a.warn', {href: `#searches?${new URLSearchParams(all.some(c => c.parent === w.name) ? {} : {workload: w.name})}`}, number(w.queued)) : '0')));
}

/**
 * Of a large cluster it shows those in trouble, and the fullest.
 * @param {NodeStatus[]} all
 */
function nodes(all) {
  if (all.length === 0) return empty('There are no nodes. Start an agent on each querier with `slotd agent`.');
  /** @param {NodeStatus} n */
  const concern = n => (n.state === 'ready' ? n.slots_used / Math.max(n.slots_total, 1) : 1e9);
  const shown = [...all].sort((a, b) => concern(b) - concern(a)).slice(0, allNodes ? all.length : mostNodes)
    .sort((a, b) => a.name.localeCompare(b.name, 'en', {numeric: true}));
  return [
    h('div.nodes', {}, shown.map(node)),
    all.length > mostNodes && h('p.bar', {}, button(allNodes ? `Show the ${mostNodes} fullest` : `Show all ${number(all.length)}`, () => {
      allNodes = !allNodes;
      dispatchEvent(new Event('changed'));
    })),
  ];
}

/** @param {NodeStatus} n */
function node(n) {
  return h('div.node', {'data-key': n.name},
    h('h3', {}, clip(n.name), n.state !== 'ready' && h('span.bad', {}, n.state)),
    h('small', {}, `${count(n.cpu_cores, 'core')}, ${size(n.memory_bytes)}${n.role_group === 'both' ? '' : `, ${n.role_group} only`}`),
    n.lanes.map(lane => [
      (n.lanes.length > 1 || lane.workloads[0] !== '*') && h('small', {}, `lane ${lane.workloads.join(' > ')}`),
      gauge(lane.slots_used / lane.slots_total, `${number(lane.slots_used)} of ${count(lane.slots_total, 'slot')}`),
    ]),
    n.overdraft > 0 && h('small.warn', {}, `${count(n.overdraft, 'slot')} of overdraft`),
    n.too_small_for.length > 0 && h('small.warn', {}, `too small for ${n.too_small_for.join(', ')}`));
}
