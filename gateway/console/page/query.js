// The form that makes a view's terms, and the bar that copies or downloads the view.

import { hasToken, request, urlOf } from "./api.js";
import { button, byId, el, fill, inputById, problem } from "./dom.js";
import { NO_QUERY, go, nameOf, readable } from "./state.js";

const SECOND_MS = 1000;
const DAY_MS = 86400 * SECOND_MS;
const SLIDER_STEPS_MS = [DAY_MS, 3600 * SECOND_MS, 60 * SECOND_MS, SECOND_MS];
const MIN_SLIDER_STEPS = 20;
const FEEDBACK_MS = 1500;

/** @typedef {import("./state.js").State} State */

const form = /** @type {HTMLFormElement} */ (byId("query"));
const FIELDS = /** @type {(keyof typeof NO_QUERY)[]} */ (Object.keys(NO_QUERY));
const sliders = { from: inputById("from-slider"), to: inputById("to-slider") };

/** @param {string} name */
function field(name) {
  return /** @type {HTMLInputElement} */ (form.elements.namedItem(name));
}

/** A value that must stay within its term. @param {string} text */
function termValue(text) {
  return text.replace(/[+&/]/g, encodeURIComponent);
}

/**
 * The terms of a view, from the first "+" on.
 * @param {State} state
 * @param {"rows" | "scene"} of
 */
export function termsOf(state, of) {
  const time = (/** @type {string} */ text) => termValue(text.replace(" ", "T"));
  const terms = [
    state.bbox && `bbox=${termValue(state.bbox.replaceAll(" ", ""))}`,
    of === "rows" && (state.from || state.to) && `time=${time(state.from)}..${time(state.to)}`,
    of === "rows" && state.terms.replace(/^\+/, "").replaceAll("/", "%2F"),
    of === "scene" && state.bands && `bands=${termValue(state.bands.replace(/ *, */g, ","))}`,
  ];
  return `+${terms.filter(Boolean).join("+")}`;
}

/**
 * The escaped path of a view.
 * @param {string} path
 * @param {boolean} ofDirectory
 * @param {string} name terms and extension
 */
export function viewHref(path, ofDirectory, name) {
  const escaped = encodeURIComponent(name).replace(/%2B|%2C|%3D/g, decodeURIComponent);
  return (ofDirectory ? path.replace(/\/?$/, "/") : path) + escaped;
}

/** As a view spells it, without the ":" that Hadoop refuses. @param {number} ms */
function spell(ms) {
  const iso = new Date(ms).toISOString();
  return ms % DAY_MS ? `${iso.slice(0, 19).replace(/[-:]/g, "")}Z` : iso.slice(0, 10);
}

/**
 * @param {string} text
 * @returns {number} NaN for a spelling that only the gateway knows
 */
function parseTime(text) {
  const iso = text.replace(/^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)/, "$1-$2-$3T$4:$5:$6").replace(" ", "T");
  return Date.parse(/T[\d:.]+$/.test(iso) ? `${iso}Z` : iso);
}

function paintPeriod() {
  for (const [name, slider] of Object.entries(sliders)) {
    const share = (slider.valueAsNumber - Number(slider.min)) / (Number(slider.max) - Number(slider.min));
    byId("period").style.setProperty(`--${name}`, `${100 * share}%`);
  }
}

/** @param {"from" | "to"} moved */
function slide(moved) {
  const { from, to } = sliders;
  const step = Number(from.step);
  if (moved === "from") from.valueAsNumber = Math.min(from.valueAsNumber, to.valueAsNumber - step);
  else to.valueAsNumber = Math.max(to.valueAsNumber, from.valueAsNumber + step);
  const slider = sliders[moved];
  const atEnd = slider.valueAsNumber === Number(moved === "from" ? slider.min : slider.max);
  field(moved).value = atEnd ? "" : spell(slider.valueAsNumber);
  paintPeriod();
}

/**
 * @param {State} state
 * @param {[number, number]} period
 */
function showPeriod(state, [first, last]) {
  const step = SLIDER_STEPS_MS.find((each) => (last - first) / each >= MIN_SLIDER_STEPS) ?? SECOND_MS;
  const ends = { from: Math.floor(first / step) * step, to: (Math.floor(last / step) + 1) * step };
  for (const name of /** @type {const} */ (["from", "to"])) {
    const chosen = parseTime(state[name]);
    Object.assign(sliders[name], { min: ends.from, max: ends.to, step });
    sliders[name].valueAsNumber = Number.isNaN(chosen) ? ends[name] : chosen;
    field(name).placeholder = spell(ends[name]);
  }
  paintPeriod();
}

/** Goes to what the form says. @param {Partial<State>} [changes] */
export function submitQuery(changes = {}) {
  if (!form.hidden)
    go({ ...Object.fromEntries(FIELDS.map((name) => [name, field(name).value.trim()])), ...changes });
}

/**
 * @param {State} state
 * @param {"rows" | "scene" | null} of
 * @param {[number, number] | null} [period]
 */
export function showQuery(state, of, period) {
  form.hidden = byId("view").hidden = byId("draw").hidden = !of;
  form.dataset.of = of ?? "";
  for (const name of FIELDS) field(name).value = state[name];
  for (const name of ["from", "to"]) field(name).disabled = !period;
  byId("period").hidden = !period;
  if (period) showPeriod(state, period);
}

/**
 * @param {string} label
 * @param {string} text
 */
function copyButton(label, text) {
  return button(label, async (pressed) => {
    try {
      await navigator.clipboard.writeText(text);
      pressed.textContent = "Copied";
      setTimeout(() => (pressed.textContent = label), FEEDBACK_MS);
    } catch {
      prompt("The browser keeps the clipboard closed. Copy this:", text);
    }
  });
}

/**
 * A link cannot send a token, so with one the bytes go through the page.
 * @param {string} label
 * @param {string} href
 * @param {string} name
 */
export function downloadLink(label, href, name) {
  const link = el(
    "a",
    { class: "button", href: urlOf(href), download: name, title: `Download ${name}` },
    label,
  );
  link.addEventListener("click", async (event) => {
    if (!hasToken()) return;
    event.preventDefault();
    link.textContent = "Fetching…";
    try {
      const blob = await (await request(link.href)).blob();
      // As plain bytes, it is not a page in this origin even if it is opened.
      const url = URL.createObjectURL(new Blob([blob], { type: "application/octet-stream" }));
      el("a", { href: url, download: name }).click();
      URL.revokeObjectURL(url);
    } catch (error) {
      byId("detail").prepend(problem(error));
    }
    link.textContent = label;
  });
  return link;
}

/**
 * @param {string} path
 * @param {boolean} ofDirectory
 * @param {string} terms
 * @param {[string, string][]} formats each a label and an extension; the first is the one that is copied
 */
export function showView(path, ofDirectory, terms, formats) {
  const hrefOf = (/** @type {string} */ extension) => viewHref(path, ofDirectory, terms + extension);
  const href = hrefOf(formats[0][1]);
  const stem = (nameOf(path) || "atlasfs") + (terms === "+" ? "" : terms);
  byId("view-path").textContent = readable(href);
  fill(
    byId("view-actions"),
    el(
      "span",
      { class: "joined" },
      copyButton("Copy path", readable(href)),
      copyButton("Copy URL", urlOf(href)),
    ),
    el(
      "span",
      { class: "joined" },
      ...formats.map(([label, ending]) => downloadLink(`↓ ${label}`, hrefOf(ending), stem + ending)),
    ),
  );
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  submitQuery();
});
byId("clear").addEventListener("click", () => go(NO_QUERY));
for (const name of /** @type {const} */ (["from", "to"])) {
  sliders[name].addEventListener("input", () => slide(name));
  sliders[name].addEventListener("change", () => submitQuery());
}
