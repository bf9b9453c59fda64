// Building elements and wording numbers. Strings only ever become text nodes or attribute values, never markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice("on".length), value);
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  for (const child of children.flat(2)) if (child != null && child !== false) element.append(child);
  return element;
}

export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** Swap an element's contents. What had the focus keeps it, if the new contents have the same `data-key`. */
export function replace(parent, ...children) {
  const key = parent.contains(document.activeElement) ? document.activeElement.dataset.key : undefined;
  const fresh = fill(parent.cloneNode(false), {}, children);
  if (fresh.isEqualNode(parent)) return;
  parent.replaceChildren(...fresh.childNodes);
  if (key === undefined) return;
  const again = [...parent.querySelectorAll("[data-key]")].find((element) => element.dataset.key === key);
  (again ?? parent).focus({ preventScroll: true });
}

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const THREE_DIGITS = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

export const figure = (value) => (Math.abs(value) >= 100 ? WHOLE : THREE_DIGITS).format(value);
export const tenths = (value) => (value == null ? "–" : value.toFixed(value > 0 && value < 1 ? 3 : 1));
export const counted = (number, noun) => `${WHOLE.format(number)} ${noun}${number === 1 ? "" : "s"}`;
export const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);
