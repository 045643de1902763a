// The first rows of a view, in a table and on the map.

import { Refusal, ask } from "./api.js";
import { button, byId, el, fill, note, problem } from "./dom.js";
import { bytes, count } from "./format.js";
import { go } from "./state.js";

const MAX_COLUMNS = 64;
const MAX_CELL_CHARACTERS = 200;

/**
 * @typedef {import("./map.js").WorldMap} WorldMap
 * @typedef {{count: number, columns: string[], rows: (string | null)[][],
 *   geometries: (GeoJSON.Geometry | null)[], costly_bytes?: number}} Rows
 */

/**
 * @param {GeoJSON.Geometry} geometry
 * @param {HTMLElement} row
 * @param {WorldMap} world
 */
function plot(geometry, row, world) {
  const layer = L.geoJSON(geometry, {
    style: { className: `feature${geometry.type.endsWith("Point") ? " point" : ""}`, interactive: false },
    pointToLayer: (_, place) => L.circleMarker(place, { radius: 2.5 }),
  });
  world.features.addLayer(layer);
  const light = (/** @type {boolean} */ lit) =>
    layer.eachLayer((shape) => shape instanceof L.Path && shape.getElement()?.classList.toggle("lit", lit));
  row.addEventListener("mouseenter", () => light(true));
  row.addEventListener("mouseleave", () => light(false));
}

/**
 * @param {Rows} found
 * @param {WorldMap | null} world
 */
function table(found, world) {
  const columns = found.columns.slice(0, MAX_COLUMNS);
  const kinds = columns.map((_, i) => ({
    class: found.rows.every((row) => !Number.isNaN(Number(row[i] ?? 0))) ? "number" : "",
  }));
  const cut = (/** @type {string} */ text) =>
    text.length > MAX_CELL_CHARACTERS ? `${text.slice(0, MAX_CELL_CHARACTERS)}…` : text;
  const rows = found.rows.map((values, i) => {
    const row = el("tr", {}, ...kinds.map((kind, column) => el("td", kind, cut(values[column] ?? ""))));
    const geometry = found.geometries[i];
    if (world && geometry) plot(geometry, row, world);
    return row;
  });
  const head = el("tr", {}, ...columns.map((name, i) => el("th", kinds[i], cut(name))));
  return el("table", {}, el("thead", {}, head), el("tbody", {}, ...rows));
}

/** @param {Rows} found */
function summary(found) {
  return el(
    "p",
    { id: "count" },
    el("strong", {}, count(found.count, "row")),
    el(
      "span",
      { class: "faint" },
      found.count > found.rows.length && ` · the first ${found.rows.length} are shown`,
      found.columns.length > MAX_COLUMNS && ` · ${MAX_COLUMNS} of ${found.columns.length} columns`,
    ),
  );
}

/**
 * @param {import("./state.js").State} state
 * @param {string} terms
 * @param {WorldMap | null} world
 * @param {AbortSignal} signal
 * @param {Record<string, string>} [budget] in place of the gateway's
 */
export async function showRows(state, terms, world, signal, budget = {}) {
  const detail = byId("detail");
  try {
    /** @type {Rows} */
    const found = await ask("rows", state.path, { terms, ...budget }, signal);
    if (found.costly_bytes === undefined) {
      fill(detail, summary(found), found.rows.length > 0 && table(found, world));
      return;
    }
    const insist = button("Show it anyway", () => {
      fill(detail, note("Gathering the view…"));
      showRows(state, terms, world, signal, { budget: `${Number.MAX_SAFE_INTEGER}` });
    });
    fill(
      detail,
      note(
        `This view reads ${bytes(found.costly_bytes)}. Draw a smaller box, or choose a shorter time.`,
        insist,
      ),
    );
  } catch (error) {
    if (signal.aborted) return;
    const partial = () => go({ terms: state.terms ? `${state.terms}+partial` : "partial" });
    const avoidable =
      error instanceof Refusal && [403, 503].includes(error.status) && !/\+partial\b/.test(terms);
    fill(detail, problem(error, avoidable && button("Leave out what cannot be read", partial)));
  }
}
