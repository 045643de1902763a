// The path at the top, and the list of files beside the map.

import { json, urlOf } from "./api.js";
import { button, byId, el, fill, messageOf } from "./dom.js";
import { bytes } from "./format.js";
import { linkToPath, nameOf, parentOf } from "./state.js";

const PAGE_ENTRIES = 200;

/**
 * @typedef {{name: string, href: string, type: string, size: number, owner: string, modified: string}} Entry
 */

/** @param {string} path */
export function showTrail(path) {
  const steps = [];
  for (let at = path; at !== "/"; at = parentOf(at)) {
    steps.unshift("/", el("a", { class: "clipped", href: linkToPath(at) }, nameOf(at)));
  }
  fill(byId("trail"), el("a", { href: linkToPath("/") }, "All files"), ...steps);
  document.title = path === "/" ? "atlasfs" : `${nameOf(path)} · atlasfs`;
}

/**
 * @param {Entry} entry
 * @param {string} chosen
 */
function entryItem(entry, chosen) {
  const title = `${entry.name}\n${entry.owner}, ${entry.modified}`;
  const link = el(
    "a",
    { class: `line ${entry.type}`, href: linkToPath(entry.href), title },
    el("span", { class: "clipped name" }, entry.name),
    entry.type === "file" && el("span", { class: "end faint" }, bytes(entry.size)),
  );
  if (nameOf(entry.href) === nameOf(chosen) && entry.type !== "directory") {
    link.setAttribute("aria-current", "true");
  }
  return el("li", {}, link);
}

/**
 * @param {string} target
 * @param {string} chosen
 * @param {Node[]} before
 * @param {AbortSignal} signal
 */
async function showPage(target, chosen, before, signal) {
  /** @type {{entries: Entry[], next: string | null}} */
  let page;
  try {
    page = await json(urlOf(target), signal);
  } catch (error) {
    if (signal.aborted) return;
    fill(byId("files"), ...before);
    fill(byId("files-note"), messageOf(error));
    return;
  }
  const { entries, next } = page;
  const items = [...before, ...entries.map((entry) => entryItem(entry, chosen))];
  fill(byId("files"), ...items);
  fill(
    byId("files-note"),
    next ? button("More", () => showPage(next, chosen, items, signal)) : !entries.length && "Empty.",
  );
}

/**
 * @param {string} directory
 * @param {string} chosen the path that is looked at
 * @param {AbortSignal} signal
 */
export function showFiles(directory, chosen, signal) {
  const up = el(
    "a",
    { class: "line directory", href: linkToPath(parentOf(directory)), "aria-label": "Up" },
    "..",
  );
  return showPage(
    `${directory}?limit=${PAGE_ENTRIES}`,
    chosen,
    directory === "/" ? [] : [el("li", {}, up)],
    signal,
  );
}
