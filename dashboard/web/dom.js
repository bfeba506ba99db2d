// Building elements and keeping them up to date. Every string becomes a text node, so none is ever markup.

import { printable } from "./format.js";

/** @typedef {Node | string | number | null | undefined | false} Leaf */
/** @typedef {Leaf | Leaf[]} Child */
/** @typedef {(event: any) => unknown} Handler */
/** @typedef {Record<string, string | number | boolean | null | undefined | Handler>} Attributes */

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";
const SVG_TAGS = new Set(["svg", "path", "rect", "line", "title"]);
const HANDLERS = ["onblur", "onclick", "oninput", "onkeydown", "onpointerleave", "onpointermove", "onsubmit"];

/**
 * Makes an element. The attribute `data-key` says which of its siblings it is from one `patch` to the next.
 * @param {string} selector A tag and its classes, such as `span.badge.good`.
 * @param {...(Attributes | Child)} contents
 * @returns {Element}
 */
export function h(selector, ...contents) {
  const [tag = "div", ...classes] = selector.split(".");
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS(SVG_NAMESPACE, tag)
    : document.createElement(tag);
  if (classes.length > 0) element.classList.add(...classes.filter(Boolean));
  for (const content of contents) {
    if (isAttributes(content)) setAttributes(element, content);
    else element.append(...[content].flat().map(toNode));
  }
  return element;
}

/**
 * @param {Attributes | Child} content
 * @returns {content is Attributes}
 */
function isAttributes(content) {
  return typeof content === "object" && content?.constructor === Object;
}

/** @type {(element: Element, attributes: Attributes) => void} */
function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") Reflect.set(element, name, value);
    else if (value === true) element.setAttribute(name, "");
    else if (value !== false && value != null) element.setAttribute(name, String(value));
  }
}

/**
 * What is left out still takes a place, so that its siblings keep theirs.
 * @type {(leaf: Leaf) => Node}
 */
function toNode(leaf) {
  if (leaf instanceof Node) return leaf;
  return document.createTextNode(leaf === false || leaf == null ? "" : printable(String(leaf)));
}

/**
 * Makes `parent` hold `children` by changing only what differs. The page is drawn anew every second, and the
 * focus, the selection and half-typed text have to outlast that.
 * @type {(parent: Element, children: Child) => void}
 */
export function patch(parent, children) {
  const wanted = [children].flat().map(toNode);
  const wantedKeys = new Set(wanted.map(keyOf));
  /** @type {Map<string | null, ChildNode>} */
  const keyed = new Map();
  for (const child of [...parent.childNodes].filter((node) => keyOf(node) !== null)) {
    if (wantedKeys.has(keyOf(child))) keyed.set(keyOf(child), child);
    else child.remove();
  }
  let cursor = parent.firstChild;
  for (const next of wanted) {
    const key = keyOf(next);
    const old = key === null && cursor && keyOf(cursor) === null ? cursor : keyed.get(key);
    keyed.delete(key);
    if (old && old === cursor) cursor = old.nextSibling;
    else parent.insertBefore(old ?? next, cursor);
    if (old) update(old, next);
  }
  while (cursor) {
    const surplus = cursor;
    cursor = cursor.nextSibling;
    surplus.remove();
  }
}

/** @type {(node: Node) => string | null} */
function keyOf(node) {
  return node instanceof Element ? node.getAttribute("data-key") : null;
}

/** @type {(old: ChildNode, next: Node) => void} */
function update(old, next) {
  if (old.nodeName !== next.nodeName) {
    old.replaceWith(next);
  } else if (old instanceof Element && next instanceof Element) {
    for (const name of old.getAttributeNames()) {
      if (!next.hasAttribute(name)) old.removeAttribute(name);
    }
    for (const { name, value } of next.attributes) {
      if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    }
    for (const name of HANDLERS) Reflect.set(old, name, Reflect.get(next, name));
    patch(old, [...next.childNodes]);
  } else if (old.nodeValue !== next.nodeValue) {
    old.nodeValue = next.nodeValue;
  }
}

/**
 * An element that index.html or the frame always has.
 * @type {(id: string) => HTMLElement}
 */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}
