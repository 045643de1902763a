// A directory of tiles as a layer of the map.

import { json, request, urlOf } from "./api.js";
import { el, facts, note } from "./dom.js";
import { boundsOf } from "./map.js";
import { PICTURE } from "./preview.js";
import { current, linkTo, parseBox } from "./state.js";

const MAX_ZOOM = 26;
const TILE_PIXELS = 256;

/**
 * @typedef {{directory: string, ending: string, tms: boolean, minZoom: number, maxZoom: number,
 *   bounds: import("./state.js").Box | null, about: [string, string][]}} TileSet
 */

/**
 * A stored tiles.json takes the place of the gateway's, so values are checked, and no URL is followed.
 * @param {string} path
 * @param {AbortSignal} signal
 * @returns {Promise<TileSet>}
 */
export async function readTileSet(path, signal) {
  const directory = path.replace(/\/?$/, "/");
  const said = await json(urlOf(`${directory}tiles.json`), signal);
  const zoom = (/** @type {any} */ value, /** @type {number} */ usual) =>
    Number.isInteger(value) && value >= 0 && value <= MAX_ZOOM ? value : usual;
  return {
    directory,
    ending: /\{y\}([\w%@.]*)/.exec(said.tiles?.[0])?.[1] ?? ".png",
    tms: said.scheme === "tms",
    minZoom: zoom(said.minzoom, 0),
    maxZoom: zoom(said.maxzoom, MAX_ZOOM),
    bounds: parseBox(`${said.bounds}`),
    about: [
      ["Name", `${said.name ?? ""}`],
      ["Description", `${said.description ?? ""}`],
      ["Attribution", `${said.attribution ?? ""}`],
    ],
  };
}

/**
 * Null unless they are pictures. They are fetched, since an <img> could not send a token.
 * @param {TileSet} set
 */
export function tileLayer(set) {
  if (!PICTURE.test(set.ending)) return null;
  const Layer = L.GridLayer.extend({
    /**
     * @param {L.Coords} at
     * @param {L.DoneCallback} done
     */
    createTile(at, done) {
      const canvas = el("canvas", { width: `${TILE_PIXELS}`, height: `${TILE_PIXELS}` });
      const row = set.tms ? 2 ** at.z - 1 - at.y : at.y;
      request(urlOf(`${set.directory}${at.z}/${at.x}/${row}${set.ending}`))
        .then((reply) => reply.blob())
        .then((blob) => createImageBitmap(blob))
        .then((picture) => {
          canvas.getContext("2d")?.drawImage(picture, 0, 0, TILE_PIXELS, TILE_PIXELS);
          canvas.dataset.tile = `${at.z}/${at.x}/${at.y}`;
          done(undefined, canvas);
        })
        .catch((error) => done(error, canvas));
      return canvas;
    },
  });
  // Further out, a screen would take thousands of the lowest zoom's tiles.
  const zooms = { minZoom: set.minZoom - 2, minNativeZoom: set.minZoom, maxNativeZoom: set.maxZoom };
  const bounds = boundsOf(set.bounds && set.bounds[0] < set.bounds[2] ? set.bounds : [-180, -90, 180, 90]);
  return /** @type {L.GridLayer} */ (Reflect.construct(Layer, [{ ...zooms, bounds, noWrap: true }]));
}

/**
 * @param {TileSet} set
 * @param {string} path
 */
export function describeTiles(set, path) {
  const keep =
    current().base !== path && el("a", { class: "button", href: linkTo({ base: path }) }, "Keep as base map");
  return [
    PICTURE.test(set.ending)
      ? note("The map shows these tiles.", keep)
      : note("Only tiles that are pictures can be drawn here."),
    el(
      "div",
      { class: "about" },
      facts([
        ...set.about,
        ["Zooms", `${set.minZoom} to ${set.maxZoom}`],
        ["Scheme", set.tms ? "tms" : "xyz"],
        ["Bounds", set.bounds?.map((edge) => Number(edge.toFixed(4))).join(", ")],
        ["URL", el("code", {}, `${urlOf(set.directory)}{z}/{x}/{y}${set.ending}`)],
      ]),
    ),
  ];
}
