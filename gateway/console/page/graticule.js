// Meridians and parallels, with their labels along the map's edges.

import { el, fill } from "./dom.js";
import { degrees } from "./format.js";

const STEPS = [45, 15, 5, 2, 1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001, 0.0005, 0.0002, 0.0001];
const MIN_GAP_PIXELS = 70;
const LABEL_PIXELS = 40;
const TOOLS_PIXELS = 56;

/**
 * @param {number} low
 * @param {number} high
 * @param {number} step
 */
function multiples(low, high, step) {
  const first = Math.ceil(low / step);
  return Array.from(
    { length: Math.max(0, Math.floor(high / step) - first + 1) },
    (_, i) => (first + i) * step,
  );
}

/**
 * @param {string} text
 * @param {{left: string, top?: string, bottom?: string}} place
 */
function label(text, place) {
  const element = el("span", {}, text);
  Object.assign(element.style, place);
  return element;
}

/** Of longitude. @param {L.Map} map */
export function pixelsPerDegree(map) {
  return map.project([0, 1], map.getZoom()).x - map.project([0, 0], map.getZoom()).x;
}

/** Keeps one on the map for as long as that lasts. @param {L.Map} map */
export function addGraticule(map) {
  const lines = L.layerGroup().addTo(map);
  const labels = map.getContainer().appendChild(el("div", { class: "degrees" }));
  const line = (/** @type {L.LatLngTuple[]} */ ends, /** @type {number} */ value) =>
    lines.addLayer(
      L.polyline(ends, {
        className: `graticule${value % 90 ? "" : " chief"}`,
        interactive: false,
        pane: "grid",
      }),
    );

  map.on("movestart zoomstart", () => fill(labels));
  map.on("unload", () => labels.remove());
  map.on("moveend", () => {
    const seen = map.getBounds();
    const step = STEPS.filter((each) => each * pixelsPerDegree(map) >= MIN_GAP_PIXELS).pop() ?? 90;
    const meridians = multiples(Math.max(seen.getWest(), -180), Math.min(seen.getEast(), 180), step);
    const parallels = multiples(Math.max(seen.getSouth(), -90), Math.min(seen.getNorth(), 90), step);
    lines.clearLayers();
    for (const lon of meridians)
      line(
        [
          [-90, lon],
          [90, lon],
        ],
        lon,
      );
    for (const lat of parallels)
      line(
        [
          [lat, -180],
          [lat, 180],
        ],
        lat,
      );
    const x = (/** @type {number} */ lon) => map.latLngToContainerPoint([0, lon]).x;
    const y = (/** @type {number} */ lat) => map.latLngToContainerPoint([lat, 0]).y;
    fill(
      labels,
      ...meridians
        .filter((lon) => x(lon) < map.getSize().x - LABEL_PIXELS)
        .map((lon) => label(degrees(lon, "EW"), { left: `${x(lon)}px`, bottom: "0" })),
      ...parallels
        .filter((lat) => y(lat) > TOOLS_PIXELS && y(lat) < map.getSize().y - LABEL_PIXELS / 2)
        .map((lat) => label(degrees(lat, "NS"), { left: "0", top: `${y(lat) - 16}px` })),
    );
  });
}
