// The map: its projection, what is drawn on it, and drawing a box.
//
// Without tiles it is in plain degrees, which shows the poles and keeps cells true to shape. Tiles need
// Web Mercator, and since a Leaflet map keeps its projection, changing that makes a new one.

import { byId, fill, inputById } from "./dom.js";
import { degrees } from "./format.js";
import { addGraticule, pixelsPerDegree } from "./graticule.js";

const MAX_ZOOM = 20;
const MAX_FITTED_ZOOM = 14;
const MIN_DRAG_PIXELS = 4;
const MERCATOR_EDGE = 85.0511;
/** @type {Box} */
const GLOBE = [-180, -90, 180, 90];

/** @typedef {import("./state.js").Box} Box */

/**
 * @param {Box} box
 * @returns {L.LatLngBoundsLiteral}
 */
export function boundsOf([west, south, east, north]) {
  return [
    [south, west],
    [north, east],
  ];
}

/**
 * Two, if it crosses 180°.
 * @param {Box} box
 * @returns {Box[]}
 */
function piecesOf([west, south, east, north]) {
  return west <= east
    ? [[west, south, east, north]]
    : [
        [west, south, 180, north],
        [-180, south, east, north],
      ];
}

export class WorldMap {
  /** Is called with a box that the user has drawn or picked. @type {(box: Box) => void} */
  onBox = () => {};
  onMove = () => {};
  cells = L.layerGroup();
  features = L.layerGroup();
  #outline = L.layerGroup();
  #element = byId("map");
  /** @type {L.GridLayer | null} */
  #tiles = null;
  /** @type {Box} */
  #home = GLOBE;
  /** @type {Box | null} */
  #box = null;
  /** What is under the pointer. @type {import("./dom.js").Child[]} */
  hovered = [];
  #map = this.#build(false);

  constructor() {
    byId("map-tools").hidden = false;
    byId("zoom-in").addEventListener("click", () => this.#map.zoomIn());
    byId("zoom-out").addEventListener("click", () => this.#map.zoomOut());
    byId("fit").addEventListener("click", () => this.fit(this.#home));
    byId("draw").addEventListener("click", () =>
      this.#setDrawing(!this.#element.classList.contains("drawing")),
    );
    byId("show-cells").addEventListener("change", () => this.#showCells(this.#map));
    addEventListener("keydown", (event) => event.key === "Escape" && this.#setDrawing(false));
    this.#element.addEventListener("pointerdown", (event) => this.#draw(event), { capture: true });
    new ResizeObserver(() => this.#map.invalidateSize({ animate: false })).observe(this.#element);
    this.fit(GLOBE);
  }

  /** @param {boolean} mercator */
  #build(mercator) {
    const map = L.map(this.#element, {
      crs: mercator ? L.CRS.EPSG3857 : L.CRS.EPSG4326,
      minZoom: -1,
      maxZoom: MAX_ZOOM,
      zoomSnap: 0.05,
      zoomAnimation: false,
      boxZoom: false,
      trackResize: false,
      // Leaflet's own controls are made from markup.
      zoomControl: false,
      attributionControl: false,
    });
    ["grid", "cells"].forEach((name, i) => (map.createPane(name).style.zIndex = `${300 + i}`));
    addGraticule(map);
    map.addLayer(this.features).addLayer(this.#outline);
    this.#showCells(map);
    map.on("moveend", () => this.onMove());
    map.on("mouseout", () => fill(byId("pointer")));
    map.on("mousemove", (event) => {
      const { lat, lng } = /** @type {L.LeafletMouseEvent} */ (event).latlng;
      const place = `${degrees(lat, "NS", this.#decimals())} ${degrees(lng, "EW", this.#decimals())}`;
      fill(byId("pointer"), ...this.hovered, Math.abs(lat) <= 90 && Math.abs(lng) <= 180 && place);
    });
    return map;
  }

  /** @param {L.Map} map */
  #showCells(map) {
    if (inputById("show-cells").checked) map.addLayer(this.cells);
    else map.removeLayer(this.cells);
  }

  pixelsPerDegree() {
    return pixelsPerDegree(this.#map);
  }

  /** As many as tell one pixel from the next. */
  #decimals() {
    return Math.max(0, Math.ceil(Math.log10(this.pixelsPerDegree())));
  }

  /** @param {boolean} drawing */
  #setDrawing(drawing) {
    this.#element.classList.toggle("drawing", drawing);
    byId("draw").setAttribute("aria-pressed", `${drawing}`);
  }

  /**
   * @param {PointerEvent} start
   * @param {PointerEvent} end
   * @returns {Box}
   */
  #boxBetween(start, end) {
    const bounds = L.latLngBounds(this.#map.mouseEventToLatLng(start), this.#map.mouseEventToLatLng(end));
    const edge = (/** @type {number} */ value, /** @type {number} */ shown, /** @type {number} */ limit) =>
      Math.abs(value) >= shown ? Math.sign(value) * limit : Number(value.toFixed(this.#decimals()));
    const pole = this.#tiles ? MERCATOR_EDGE : 90;
    return [
      edge(bounds.getWest(), 180, 180),
      edge(bounds.getSouth(), pole, 90),
      edge(bounds.getEast(), 180, 180),
      edge(bounds.getNorth(), pole, 90),
    ];
  }

  /** @param {PointerEvent} start */
  #draw(start) {
    if (
      start.button ||
      byId("draw").hidden ||
      !(start.shiftKey || this.#element.classList.contains("drawing"))
    )
      return;
    // Leaflet must not take it for the start of a pan, nor its end for a click on a cell.
    start.preventDefault();
    start.stopPropagation();
    this.#element.setPointerCapture(start.pointerId);
    const dragging = new AbortController();
    const finish = (/** @type {PointerEvent} */ end) => {
      dragging.abort();
      this.#setDrawing(false);
      const far = Math.hypot(end.clientX - start.clientX, end.clientY - start.clientY) >= MIN_DRAG_PIXELS;
      if (end.type === "pointerup" && far) this.onBox(this.#boxBetween(start, end));
      else this.showBox(this.#box);
    };
    addEventListener("pointermove", (now) => this.#drawOutline(this.#boxBetween(start, now)), {
      signal: dragging.signal,
    });
    addEventListener("pointerup", finish, { signal: dragging.signal });
    addEventListener("pointercancel", finish, { signal: dragging.signal });
  }

  /** @param {Box | null} box */
  #drawOutline(box) {
    this.#outline.clearLayers();
    for (const piece of box ? piecesOf(box) : []) {
      this.#outline.addLayer(L.rectangle(boundsOf(piece), { className: "box", interactive: false }));
    }
  }

  /** @param {Box | null} box */
  showBox(box) {
    this.#drawOutline((this.#box = box));
  }

  /**
   * Shows the box, now and when the user asks to fit.
   * @param {Box | null | undefined} box
   * @param {number} [minZoom]
   */
  fit(box, minZoom = -1) {
    const [west, south, east, north] = (this.#home = box ?? GLOBE);
    const bounds = L.latLngBounds(
      boundsOf(west <= east ? [west, south, east, north] : [-180, south, 180, north]),
    );
    this.#map.invalidateSize({ animate: false });
    const zoom = Math.min(this.#map.getBoundsZoom(bounds, false, L.point(40, 70)), MAX_FITTED_ZOOM);
    const middle = this.#map
      .project(bounds.getSouthWest(), 0)
      .add(this.#map.project(bounds.getNorthEast(), 0))
      .divideBy(2);
    this.#map.setView(this.#map.unproject(middle, 0), Math.max(zoom, minZoom), { animate: false });
  }

  /** What is in sight. @returns {Box} */
  seen() {
    const bounds = this.#map.getBounds();
    return [bounds.getWest(), bounds.getSouth(), bounds.getEast(), bounds.getNorth()];
  }

  /** @param {L.GridLayer | null} tiles */
  setTiles(tiles) {
    const reprojects = !tiles !== !this.#tiles;
    this.#tiles?.remove();
    this.#tiles = tiles;
    if (reprojects) {
      this.#map.remove();
      this.#map = this.#build(tiles !== null);
      this.fit(this.#home);
    }
    this.#element.classList.toggle("tiled", tiles !== null);
    tiles?.addTo(this.#map);
  }
}
