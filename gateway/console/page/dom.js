// Building the page. Strings only ever become text nodes and attribute values.

/** @typedef {Node | string | null | undefined | false} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string>} attributes
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function el(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  fill(element, ...children);
  return element;
}

/**
 * @param {Element} parent
 * @param {...Child} children
 */
export function fill(parent, ...children) {
  parent.replaceChildren(...children.flatMap((child) => (child ? [child] : [])));
}

/**
 * Leaves the children that would not change, so that a refresh keeps focus and selection.
 * @param {Element} parent
 * @param {Element[]} children
 */
export function refill(parent, children) {
  children.forEach((child, i) => {
    const old = parent.children[i];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild?.remove();
}

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {string} id */
export function inputById(id) {
  return /** @type {HTMLInputElement} */ (byId(id));
}

/**
 * @param {string} label
 * @param {(button: HTMLButtonElement) => unknown} act
 */
export function button(label, act) {
  const element = el("button", { type: "button" }, label);
  element.addEventListener("click", () => act(element));
  return element;
}

/** @param {...Child} children */
export function note(...children) {
  return el("p", { class: "note" }, ...children);
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/**
 * @param {unknown} error
 * @param {...Child} remedies
 */
export function problem(error, ...remedies) {
  return el("p", { class: "problem", role: "alert" }, messageOf(error), ...remedies);
}

/**
 * @param {number} part
 * @param {number} whole
 * @param {string} label
 * @param {string} [colour]
 */
export function bar(part, whole, label, colour = "") {
  const percent = whole > 0 ? Math.min(100, Math.floor((100 * part) / whole)) : 0;
  const filled = el("div");
  filled.style.width = `${percent}%`;
  filled.style.background = colour;
  return el(
    "div",
    { class: "bar", role: "progressbar", "aria-label": label, "aria-valuenow": `${percent}` },
    filled,
  );
}

/** Leaves out those with no value. @param {[string, Child][]} pairs */
export function facts(pairs) {
  const items = pairs.flatMap(([name, value]) => (value ? [el("dt", {}, name), el("dd", {}, value)] : []));
  return el("dl", { class: "facts" }, ...items);
}
