// Numbers and times for people.

import {now} from './api.js';

/** @param {number} n */
export const number = n => n.toLocaleString('en');

/** @param {number} n @param {string} thing */
export const count = (n, thing) => `${number(n)} ${thing}${n === 1 ? '' : 's'}`;

/** @param {number} seconds */
export function span(seconds) {
  if (seconds < 1) return `${Math.round(Math.max(seconds, 0) * 1000)} ms`;
  const whole = Math.round(seconds);
  if (whole < 60) return `${whole} s`;
  if (whole < 3600) return `${Math.floor(whole / 60)} min ${whole % 60} s`;
  return `${Math.floor(whole / 3600)} h ${Math.floor(whole % 3600 / 60)} min`;
}

/** @param {string} from @param {string} [to] now if absent */
export const between = (from, to) => span(((to ? Date.parse(to) : now()) - Date.parse(from)) / 1000);

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 5);
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'][power]}`;
}

/** @param {string} [wait] such as "1.5s" */
export const estimate = (wait = '0s') => (parseFloat(wait) > 0 ? `about ${span(Math.max(parseFloat(wait), 1))}` : 'not known yet');

/** @param {string[]} names */
export const someOf = names => names.slice(0, 4).join(', ') + (names.length > 4 ? ` and ${number(names.length - 4)} more` : '');
