// Building and updating the page. Whatever is given as text stays text.

/** @typedef {Node | string | false | undefined} Leaf */
/** @typedef {Leaf | (Leaf | Leaf[])[]} Child */
/** @typedef {Record<string, string | number | boolean | undefined | (() => void)>} Attributes */

/** @type {WeakMap<Node, () => void>} */
const actions = new WeakMap();

document.addEventListener('click', ({target}) => {
  const button = target instanceof Element && target.closest('button:not([aria-disabled])');
  if (button) actions.get(button)?.();
});

/**
 * printable shows control characters, and those that would reverse the text around them.
 * @param {string} text
 */
export const printable = text =>
  text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, c => `\\u${c.charCodeAt(0).toString(16).padStart(4, '0')}`);

/** @param {Child[]} children */
const nodesOf = children => children.flat(2).flatMap(child => (typeof child === 'string' ? new Text(printable(child)) : child || []));

/**
 * h makes an element. The tag may have classes, as in "p.dim". `click` is a button's
 * action, `data-key` an identity for `show`, and `--name` a style variable.
 * @param {string} selector
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function h(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split('.');
  const element = tag === 'svg' || tag === 'path' ? document.createElementNS('http://www.w3.org/2000/svg', tag) : document.createElement(tag);
  element.classList.add(...classes.filter(Boolean));
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === 'function') actions.set(element, value);
    else if (name.startsWith('--')) element.style.setProperty(name, String(value));
    else if (value !== undefined && value !== false) element.setAttribute(name, String(value));
  }
  element.append(...nodesOf(children));
  return element;
}

/** @param {Node} node */
const keyOf = node => node.nodeName + (node instanceof Element ? node.getAttribute('data-key') ?? '' : '');

/**
 * show gives parent these children. It keeps the nodes that are already there, so
 * that focus and selected text outlive each refresh.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function show(parent, ...children) {
  patchChildren(parent, nodesOf(children));
}

/** @param {Element} parent @param {Node[]} wanted */
function patchChildren(parent, wanted) {
  const spare = [...parent.childNodes];
  const next = wanted.map(fresh => {
    const at = spare.findIndex(old => keyOf(old) === keyOf(fresh));
    return at < 0 ? fresh : patch(spare.splice(at, 1)[0], fresh);
  });
  spare.forEach(node => node.remove());
  next.forEach((node, i) => parent.childNodes[i] === node || parent.insertBefore(node, parent.childNodes[i] ?? null));
}

/** @param {Node} old @param {Node} fresh */
function patch(old, fresh) {
  if (!(old instanceof HTMLElement || old instanceof SVGElement) || !(fresh instanceof Element)) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return old;
  }
  old.getAttributeNames().filter(name => !fresh.hasAttribute(name)).forEach(name => old.removeAttribute(name));
  for (const {name, value} of fresh.attributes) {
    if (name === 'style') old.style.cssText = value; // The content policy forbids it as an attribute.
    else if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  actions.set(old, actions.get(fresh) ?? (() => {}));
  patchChildren(old, [...fresh.childNodes]);
  return old;
}

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} type
 */
export function byId(id, type) {
  const found = document.getElementById(id);
  if (found instanceof type) return found;
  throw new Error(`the page has no ${id}`);
}
