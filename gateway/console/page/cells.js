// Geohash cells in the colours of the sites that hold them, and their legend.

import { ask, latestOnly } from "./api.js";
import { byId, el, fill, messageOf } from "./dom.js";
import { bytes, count } from "./format.js";
import { boundsOf } from "./map.js";
import { colourOf, swatch } from "./sites.js";

const SVG = "http://www.w3.org/2000/svg";
const STRIPE_PIXELS = 5;
const MAX_NAMED = 8;
const MAX_LENGTH = 12;
const MIN_CELL_PIXELS = 6;
const REFINE_DELAY_MS = 400;
/** A map that took some time to fetch rests for this many times as long before transfers renew it. */
const REST_FACTOR = 10;

/**
 * @typedef {import("./state.js").Box} Box
 * @typedef {import("./sites.js").SiteName & {objects: number, bytes: number}} Share
 * @typedef {{cell: string, bbox: Box, sites: Share[]}} Cell
 * @typedef {{cells: Cell[], totals: Share[], cut_to: number, incomplete: boolean}} CellMap
 */

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 */
function svg(tag, attributes) {
  const element = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  return element;
}

/** The few that have most, in order of name. @param {Share[]} shares */
function largest(shares) {
  return [...shares]
    .sort((a, b) => b.bytes - a.bytes)
    .slice(0, MAX_NAMED)
    .sort((a, b) => a.name.localeCompare(b.name));
}

/** A site's colour, or stripes for several. @param {Share[]} sites */
function paintOf(sites) {
  if (sites.length === 1) return colourOf(sites[0]);
  const id = `stripes-${sites.map((site) => site.id).join("-")}`;
  if (!document.getElementById(id)) {
    const side = STRIPE_PIXELS * sites.length;
    const pattern = svg("pattern", {
      id,
      width: side,
      height: side,
      patternUnits: "userSpaceOnUse",
      patternTransform: "rotate(45)",
    });
    pattern.append(
      ...sites.map((site, i) =>
        svg("rect", { x: i * STRIPE_PIXELS, width: STRIPE_PIXELS, height: side, fill: colourOf(site) }),
      ),
    );
    byId("patterns").append(pattern);
  }
  return `url(#${id})`;
}

/**
 * @param {Share[]} shares
 * @param {(share: Share) => string} amount
 */
function shareList(shares, amount) {
  const items = largest(shares).map((share) =>
    el("li", { class: "line" }, swatch(share), share.name, el("span", { class: "faint" }, amount(share))),
  );
  return el(
    "ul",
    {},
    ...items,
    shares.length > MAX_NAMED && el("li", { class: "faint" }, `and ${shares.length - MAX_NAMED} more`),
  );
}

/** A cell's width and height in degrees. @param {number} length */
function sidesOf(length) {
  return [360 / 2 ** Math.ceil(2.5 * length), 180 / 2 ** Math.floor(2.5 * length)];
}

/**
 * Joins the cells that are longer than `length` into those that hold them.
 * @param {Cell[]} cells
 * @param {number} length
 */
function joined(cells, length) {
  /** @type {Map<string, Cell>} */
  const wholes = new Map();
  for (const part of cells) {
    const cell = part.cell.slice(0, length);
    const [width, height] = sidesOf(cell.length);
    const west = Math.floor((part.bbox[0] + part.bbox[2]) / 2 / width) * width;
    const south = Math.floor((part.bbox[1] + part.bbox[3]) / 2 / height) * height;
    const whole = wholes.get(cell) ?? { cell, bbox: [west, south, west + width, south + height], sites: [] };
    wholes.set(cell, whole);
    for (const share of part.sites) {
      const known = whole.sites.find((each) => each.id === share.id);
      if (known)
        Object.assign(known, { objects: known.objects + share.objects, bytes: known.bytes + share.bytes });
      else whole.sites.push({ ...share });
    }
  }
  return [...wholes.values()];
}

/** @param {CellMap} map */
function showLegend(map) {
  const notes = [
    map.cut_to > 0 && `Cells are cut to ${count(map.cut_to, "character")}: zoom in for more.`,
    map.incomplete && "Only the first 100,000 files are counted.",
  ];
  fill(
    byId("legend"),
    map.totals.length > 0 && shareList(map.totals, (share) => bytes(share.bytes)),
    ...notes.map((text) => text && el("p", { class: "faint" }, text)),
  );
}

export class Cells {
  #world;
  #path = "";
  /** Whether the whole has too many to draw, so that those in sight are asked for. */
  #crowded = false;
  /** @type {Cell[]} */
  #cells = [];
  #drawnLength = 0;
  #restedAt = 0;
  #timer = 0;
  #next = latestOnly();

  /** @param {import("./map.js").WorldMap} world */
  constructor(world) {
    this.#world = world;
    world.onMove = () => {
      if (this.#visibleLength() !== this.#drawnLength) this.#draw();
      if (this.#crowded) this.#refreshIn(REFINE_DELAY_MS);
    };
  }

  /** Call when objects have moved. */
  renew() {
    this.#refreshIn(this.#restedAt - performance.now());
  }

  /** @param {number} ms */
  #refreshIn(ms) {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#refresh(), ms);
  }

  /** That of the smallest cells that can be seen at this zoom. */
  #visibleLength() {
    let length = MAX_LENGTH;
    while (length > 1 && sidesOf(length)[0] * this.#world.pixelsPerDegree() < MIN_CELL_PIXELS) length--;
    return length;
  }

  /**
   * Gives the box around them, if there are any.
   * @param {string} path "" for none
   * @returns {Promise<Box | null>}
   */
  async show(path) {
    this.#path = path;
    this.#crowded = false;
    this.#cells = [];
    clearTimeout(this.#timer);
    this.#draw();
    fill(byId("legend"));
    const boxes = (await this.#refresh()).map((cell) => cell.bbox);
    const edges = (/** @type {number} */ side) => boxes.map((box) => box[side]);
    return boxes.length
      ? [Math.min(...edges(0)), Math.min(...edges(1)), Math.max(...edges(2)), Math.max(...edges(3))]
      : null;
  }

  /** @returns {Promise<Cell[]>} */
  async #refresh() {
    const signal = this.#next();
    const started = performance.now();
    if (!this.#path) return [];
    try {
      /** @type {CellMap} */
      const map = await ask(
        "cells",
        this.#path,
        this.#crowded ? { bbox: this.#world.seen().join() } : {},
        signal,
      );
      this.#crowded ||= map.cut_to > 0;
      this.#restedAt = performance.now() + REST_FACTOR * (performance.now() - started);
      this.#cells = map.cells;
      this.#draw();
      showLegend(map);
      return map.cells;
    } catch (error) {
      if (!signal.aborted) fill(byId("legend"), el("p", { class: "problem" }, messageOf(error)));
      return [];
    }
  }

  /** A cell comes before those inside it, so that they lie on top. */
  #draw() {
    const world = this.#world;
    world.cells.clearLayers();
    world.hovered = [];
    this.#drawnLength = this.#visibleLength();
    for (const { cell, bbox, sites } of joined(this.#cells, this.#drawnLength)) {
      const shape = L.rectangle(boundsOf(bbox), {
        className: `cell cell-${cell}`,
        fillColor: paintOf(largest(sites)),
        pane: "cells",
      });
      const amount = (/** @type {Share} */ share) =>
        `${bytes(share.bytes)} in ${count(share.objects, "object")}`;
      shape.on(
        "mouseover",
        () => (world.hovered = [el("strong", {}, `Cell ${cell}`), shareList(sites, amount)]),
      );
      shape.on("mouseout", () => (world.hovered = []));
      shape.on("click", () => world.onBox(bbox));
      world.cells.addLayer(shape);
    }
  }
}
