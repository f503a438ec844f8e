// A policy's limits and engine settings as tables of inputs. The leader checks the values.

import {byId, h} from './dom.js';
import {button, card, cellsOf, clip, empty, inTreeOrder, row, table} from './parts.js';

/** @type {[Limit, string, import('./dom.js').Attributes][]} */
const limits = [
  ['max_concurrent_queries', 'Running at once', {}],
  ['max_concurrent_queries_per_org', 'Per organization', {}],
  ['max_concurrent_queries_per_user', 'Per user', {}],
  ['max_waiting_queries', 'Queue depth', {}],
  ['max_waiting_queries_per_org', 'Queue depth per organization', {}],
  ['queue_timeout_ms', 'Queue timeout, ms', {}],
  ['max_queries_per_second', 'Queries a second', {step: 'any'}],
  ['max_slot_share', 'Slot share, 0 to 1', {step: 'any', max: 1}],
  ['priority', 'Priority, lowest first', {min: undefined}],
  ['weight', 'Weight', {step: 'any', min: 1e-100}],
];

const place = byId('tables', HTMLElement);

/** @param {Workload} w @param {number} depth */
const nameCell = (w, depth) => h('span.indent', {'--depth': depth}, clip(w.name), w.locked && h('small', {}, 'locked'), w.bypass && h('small', {}, 'bypass'));

/** @param {Workload} w @param {string} name */
function engineInput(w, name) {
  const value = new Map(Object.entries(w.engine_settings ?? {})).get(name);
  return h('input', {value, disabled: w.locked, 'aria-label': `${name} of ${w.name}`, 'data-workload': w.name, 'data-engine': name});
}

/**
 * holderOf returns where the value in force is kept: one FOR the QUERY resource beats the general one.
 * @param {Policy} policy @param {Workload} w @param {Limit} limit
 */
function holderOf({resources}, w, limit) {
  const own = w.for?.[resources?.find(resource => resource.operations.includes('QUERY'))?.name ?? ''];
  return own?.[limit] === undefined ? w : own;
}

/** @param {Policy} policy */
export function draw(policy) {
  const {workloads} = policy;
  const tree = inTreeOrder(workloads);
  if (tree.length === 0) {
    place.replaceChildren(card('Limits', empty('The policy has no workloads, and admits everything. Write some below.')));
    return;
  }
  const names = [...new Set(workloads.flatMap(w => Object.keys(w.engine_settings ?? {})))].sort();
  const engine = table(['Workload', ...names], tree.map(({workload: w, depth}) => row(w.name, nameCell(w, depth), ...names.map(name => engineInput(w, name)))));
  const added = Object.assign(document.createElement('input'), {placeholder: 'max_threads'});
  const add = () => {
    const name = added.value.trim();
    if (!name || names.includes(name)) return added.focus();
    names.push(name);
    added.value = '';
    engine.querySelector('thead tr')?.append(h('th', {scope: 'col'}, name));
    engine.querySelectorAll('tbody tr').forEach((tr, i) => tr.append(...cellsOf(engineInput(tree[i].workload, name))));
  };
  added.addEventListener('keydown', event => {
    if (event.key !== 'Enter') return;
    event.preventDefault();
    add();
  });
  place.replaceChildren(
    card('Limits', h('p.empty', {}, 'A limit holds for the whole cluster, and counts all workloads below. Leave it empty for none. The other settings are in the text below.'),
      table(['Workload', ...limits.map(([name, label]) => h('span', {title: name}, label))], tree.map(({workload: w, depth}) =>
        row(w.name, nameCell(w, depth), ...limits.map(([name, , more]) =>
          h('input', {
            type: 'number', min: 0, ...more, value: holderOf(policy, w, name)[name], disabled: w.locked,
            'aria-label': `${name} of ${w.name}`, 'data-workload': w.name, 'data-limit': name,
          })))))),
    card('Engine settings', h('p.empty', {}, 'They are put on each ticket, for the engine to apply. An empty one is inherited from above.'),
      engine, h('p.bar', {}, h('label', {}, 'New setting ', added), button('Add', add))));
}

const edited = () => [...place.querySelectorAll('input')].filter(input => input.dataset.workload && input.value !== input.defaultValue);

export const isEdited = () => edited().length > 0;

/**
 * read returns the policy with what has been typed, and all else as it was.
 * @param {Policy} policy
 */
export function read(policy) {
  const next = /** @type {Policy} */ (structuredClone(policy));
  for (const {dataset: {workload, limit, engine}, value} of edited()) {
    const w = /** @type {Workload} */ (next.workloads.find(candidate => candidate.name === workload));
    if (engine === undefined) {
      const name = /** @type {Limit} */ (limit);
      const holder = holderOf(next, w, name);
      holder[name] = Number(value) || undefined;
      if (!holder[name]) w[name] = undefined; // Or the general one would come into force.
    } else {
      const others = Object.entries(w.engine_settings ?? {}).filter(([name]) => name !== engine);
      w.engine_settings = Object.fromEntries(value.trim() ? [...others, [engine, value.trim()]] : others);
    }
  }
  return next;
}
