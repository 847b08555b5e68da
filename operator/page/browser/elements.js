// Browsers run this folder as it is, so it is JavaScript, with types that tsconfig.json here checks.

/** @typedef {Node | string | number | false | undefined} Child */

/**
 * Strings become text nodes, and nothing in this folder parses markup, so a name cannot turn into any.
 * @param {Element} made
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
function filled(made, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  for (const child of children)
    if (child !== false && child !== undefined)
      made.append(child instanceof Node ? child : String(child));
  return made;
}

/** @typedef {(tag: string, attributes?: Record<string, string | number>, ...children: Child[]) => Element} Make */

/** @type {Make} */
export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

/** @type {Make} */
export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

/** @type {(text: string) => Element} */
export const remark = (text) => html('p', { class: 'muted' }, text);

/**
 * @param {[heading: Child, style: string][]} columns
 * @param {Child[][]} rows
 */
export function rowGroup(columns, rows) {
  const head = columns.map(([heading, style]) =>
    html('th', { class: style, scope: 'col' }, heading),
  );
  const body = rows.map((row) =>
    row.map((cell, at) => html('td', { class: columns[at]?.[1] ?? '' }, cell)),
  );
  return html('tbody', {}, ...[head, ...body].map((cells) => html('tr', {}, ...cells)));
}

/**
 * Changes only what differs, so that a selection, a tooltip and the scroll position outlast an update.
 * @param {Node} parent
 * @param {Node[]} wanted
 */
export function update(parent, wanted) {
  const present = [...parent.childNodes];
  for (const [at, next] of wanted.entries()) {
    const old = present[at];
    if (!old) parent.appendChild(next);
    else if (old instanceof Element && next instanceof Element && old.tagName === next.tagName) {
      for (const name of old.getAttributeNames())
        if (!next.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of next.attributes)
        if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      update(old, [...next.childNodes]);
    } else if (!old.isEqualNode(next)) old.replaceWith(next);
  }
  for (const surplus of present.slice(wanted.length)) surplus.remove();
}
