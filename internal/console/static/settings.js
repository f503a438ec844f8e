// Changing the policy. Every change is shown as a diff first, and is refused if another
// has come between.

import {ApiError, call} from './api.js';
import {byId, h, show} from './dom.js';
import * as forms from './forms.js';
import {ask, attempt, button, card, clip, empty, notices, row, table, toast} from './parts.js';

const text = byId('text', HTMLTextAreaElement);
const format = byId('format', HTMLSelectElement);

/** @type {PolicyDocument | undefined} what the inputs began as */
let base;

const isEdited = () => forms.isEdited() || text.value !== text.defaultValue;
const changed = () => dispatchEvent(new Event('changed'));

export async function refresh() {
  const [current, {versions}] = await Promise.all([call('GET policy', {format: format.value}), call('GET policy/history')]);
  if (!base || !isEdited() && (base.version !== current.version || base.text !== current.text)) {
    base = current;
    forms.draw(current.policy);
    text.value = text.defaultValue = current.text;
  }
  show(byId('version', HTMLElement),
    h('p.dim', {}, current.source === 'startup' ? 'The start-up policy of the leaders is in force.' : `Version ${current.version} is in force.`),
    notices(current.warnings),
    base.version !== current.version && h('p.notice.warn', {},
      `${current.author} has made version ${current.version} since you began to edit. `, button('Discard my edits', discard)));
  show(byId('history', HTMLElement), card('History', history(versions, current.version)));
}

function discard() {
  base = undefined;
  changed();
}

/** @param {PolicyVersion[]} versions @param {number} inForce */
function history(versions, inForce) {
  if (versions.length === 0) return empty('The policy has not been changed.');
  const startup = {version: 0, source: 'startup', author: '', note: 'the start-up policy', changed_at: undefined};
  return table(['Version', 'When', 'Who', 'Note', ''], [startup, ...versions].reverse().map(v => row(String(v.version),
    String(v.version), v.changed_at && new Date(v.changed_at).toLocaleString(), clip(v.author), h('td.wide', {}, v.note),
    v.version === inForce ? 'in force' : button('Roll back', attempt(() => rollBack(v.version, inForce)), {'aria-label': `Roll back to ${v.version}`}))));
}

/**
 * diff marks the clauses that a statement's counterpart lacks.
 * @param {string[]} lines
 */
function diff(lines) {
  /** @param {string} line */
  const clauses = line => line.split(/(, | SETTINGS )/);
  /** @param {string} line */
  const subject = line => line.split(' ').slice(1, 4).join(' ');
  return [...lines].sort((a, b) => subject(a).localeCompare(subject(b))).map(line => {
    const other = lines.find(candidate => candidate[0] !== line[0] && subject(candidate) === subject(line));
    const shared = clauses(line[0] + (other?.slice(1) ?? ''));
    return h(line[0] === '+' ? 'pre.good' : 'pre.bad', {}, clauses(line).map((clause, i) => (i % 2 || shared.includes(clause) ? clause : h('mark', {}, clause))));
  });
}

/**
 * @param {string} title
 * @param {PolicyChange} trial
 * @param {(note: string) => Promise<PolicyChange>} apply
 */
function confirm(title, trial, apply) {
  ask(title, [trial.diff.length > 0 ? h('div', {}, diff(trial.diff)) : empty('No rule would change.'), notices(trial.warnings)], {
    label: 'Apply', prompt: 'Note',
    async run(note) {
      const done = await apply(note);
      toast([`Version ${done.version} is in force.`, ...done.warnings.filter(warning => !trial.warnings.includes(warning))].join(' '));
      discard();
    },
  });
}

/** @param {'json' | ''} kind empty to tell it from the text @param {string} body @param {boolean} dropsOtherEdits */
async function review(kind, body, dropsOtherEdits) {
  const parameters = {format: kind, if_version: base?.version ?? 0};
  const trial = await call('PUT policy', {...parameters, dry_run: true}, body);
  if (dropsOtherEdits) trial.warnings.push(`Your edits in the ${kind === 'json' ? 'text' : 'forms'} are not part of this, and will be discarded.`);
  if (trial.diff.length === 0) return toast('Nothing has changed.');
  confirm('Apply these changes?', trial, note => call('PUT policy', {...parameters, note: note || 'console'}, body));
}

/** @param {number} version @param {number} inForce */
async function rollBack(version, inForce) {
  const earlier = await call('GET policy', {version, format: 'sql'});
  const trial = await call('PUT policy', {format: 'sql', dry_run: true, if_version: inForce}, earlier.text);
  trial.warnings = isEdited() ? ['Your edits will be discarded.'] : []; // The trial's own are about a file.
  confirm(`Roll back to version ${version}?`, trial, note => call('POST policy/rollback', {version, if_version: inForce, note}));
}

/** @param {number} line from 1 */
function selectLine(line) {
  const lines = text.value.split('\n');
  const start = lines.slice(0, line - 1).reduce((sum, before) => sum + before.length + 1, 0);
  text.focus();
  text.setSelectionRange(start, start + (lines[line - 1] ?? '').length);
}

/** @param {string} id @param {() => Promise<void>} submit @param {() => void} reset */
function handle(id, submit, reset) {
  const form = byId(id, HTMLFormElement);
  form.addEventListener('submit', event => {
    event.preventDefault();
    attempt(submit)();
  });
  form.addEventListener('reset', event => {
    event.preventDefault();
    reset();
    changed();
  });
}

handle('forms', async () => base && review('json', JSON.stringify(forms.read(base.policy)), text.value !== text.defaultValue).catch(error => {
  throw new Error(error.message.replace(/^line \d+, column \d+: /, '')); // The place is in a text that nobody sees.
}), () => base && forms.draw(base.policy));

handle('source', () => review('', text.value, forms.isEdited()).catch(error => {
  if (error instanceof ApiError && error.line) selectLine(error.line);
  throw error;
}), () => { text.value = text.defaultValue; });

format.addEventListener('change', changed);
addEventListener('beforeunload', event => isEdited() && event.preventDefault());
