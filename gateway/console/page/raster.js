// A picture of a scene, or of the part of it in a box, made from a small array view.

import { request, urlOf } from "./api.js";
import { byId, el, facts, fill } from "./dom.js";
import { parseNpy } from "./npy.js";
import { termsOf, viewHref } from "./query.js";

const MAX_PIXELS = 512 * 512;
const MAX_SIDE = 16384;
const CLIPPED_SHARE = 0.02;
const NPY_HEAD_BYTES = 128;

/**
 * @typedef {import("./state.js").State} State
 * @typedef {{width: number, height: number, bands: number, type: string, nodata?: string,
 *   band_names?: (string | null)[], format?: string, projection?: string, resolution?: number[],
 *   units?: string, sensor?: string, acquired?: string, bbox?: import("./state.js").Box,
 *   corners?: [number, number][]}} Scene
 */

/** @param {string} type as GDAL names it */
function sampleBytes(type) {
  return (Number(/\d+/.exec(type)?.[0] ?? 8) / 8) * (type.startsWith("C") ? 2 : 1);
}

/**
 * Three for red, green and blue, or one for grey.
 * @param {State} state
 * @param {Scene} scene
 */
function chooseBands(state, scene) {
  const named = state.bands.split(",").flatMap((item) => {
    const [, first, last] = /^(\d{1,4})\.\.(\d{1,4})$/.exec(item.trim())?.map(Number) ?? [];
    return first <= last ? Array.from({ length: last - first + 1 }, (_, i) => `${first + i}`) : [item.trim()];
  });
  const bands = state.bands ? named : ["1", "2", "3"].slice(0, scene.bands);
  return bands.slice(0, bands.length < 3 ? 1 : 3);
}

/**
 * A view's size costs no pixels, so the scale is found by asking for sizes. Powers of two read least.
 * @param {State} state
 * @param {Scene} scene
 * @param {string[]} bands
 * @param {AbortSignal} signal
 */
async function fetchPixels(state, scene, bands, signal) {
  const terms = termsOf({ ...state, bands: bands.join() }, "scene");
  for (let scale = 1; ;) {
    const url = urlOf(viewHref(state.path, false, `${terms}+scale=${scale}.npy`));
    const size = Number((await request(url, { method: "HEAD", signal })).headers.get("Content-Length"));
    const excess = (size - NPY_HEAD_BYTES) / sampleBytes(scene.type) / bands.length / MAX_PIXELS;
    if (excess <= 1) return { scale, pixels: parseNpy(await (await request(url, { signal })).arrayBuffer()) };
    scale *= 2 ** Math.ceil(Math.log2(excess) / 2);
  }
}

/** The values that become black and white. @param {Float64Array} values */
function stretchOf(values) {
  const sorted = values.sort();
  const clipped = Math.floor(sorted.length * CLIPPED_SHARE);
  const [low, high] = [sorted[clipped], sorted[sorted.length - 1 - clipped]];
  return low < high ? [low, high] : [sorted[0], sorted[sorted.length - 1]];
}

/**
 * @param {import("./npy.js").Pixels} pixels
 * @param {Scene} scene
 */
function paint({ width, height, bands }, scene) {
  if (Math.max(width, height) > MAX_SIDE) throw new Error("This window is too long and thin to show.");
  const nodata = scene.type === "Float32" ? Math.fround(Number(scene.nodata)) : Number(scene.nodata);
  const isValue = (/** @type {number} */ value) => Number.isFinite(value) && value !== nodata;
  const stretches = bands.map((band) => stretchOf(band.filter(isValue)));
  const image = new ImageData(width, height);
  for (let channel = 0; channel < 3; channel++) {
    const band = channel % bands.length;
    const [low, high] = stretches[band];
    bands[band].forEach((value, i) => {
      if (!isValue(value)) return;
      image.data[4 * i + channel] = low < high ? (255 * (value - low)) / (high - low) : 128;
      image.data[4 * i + 3] = 255;
    });
  }
  const canvas = el("canvas", {
    width: `${width}`,
    height: `${height}`,
    role: "img",
    "aria-label": "Preview",
  });
  canvas.getContext("2d")?.putImageData(image, 0, 0);
  return canvas;
}

/**
 * @param {State} state
 * @param {Scene} scene
 * @param {import("./map.js").WorldMap | null} world
 * @param {AbortSignal} signal
 */
export async function showScene(state, scene, world, signal) {
  if (world && scene.corners && scene.bbox && scene.bbox[0] <= scene.bbox[2]) {
    const corners = scene.corners.map(([lon, lat]) => L.latLng(lat, lon));
    world.features.addLayer(L.polygon(corners, { className: "footprint", interactive: false }));
  }
  const bands = chooseBands(state, scene);
  const { scale, pixels } = await fetchPixels(state, scene, bands, signal);
  const colours =
    bands.length === 3 ? `bands ${bands.join(", ")} as red, green and blue` : `band ${bands[0]}`;
  const about = facts([
    ["Shown", `${pixels.width} × ${pixels.height}${scale > 1 ? ` at 1:${scale}` : ""}, ${colours}`],
    ["Scene", `${scene.width} × ${scene.height} × ${scene.bands}, ${scene.type}`],
    [
      "Bands",
      scene.band_names
        ?.slice(0, 32)
        .map((name, i) => `${i + 1} ${name ?? ""}`)
        .join(", "),
    ],
    [
      "Pixel",
      scene.resolution &&
        `${scene.resolution.map((side) => Number(side.toPrecision(5))).join(" × ")} ${scene.units ?? ""}`,
    ],
    ["Projection", /"([^"]*)"/.exec(scene.projection ?? "")?.[1]],
    ["No data", scene.nodata],
    ["Sensor", scene.sensor],
    ["Acquired", scene.acquired],
    ["Format", scene.format],
  ]);
  fill(byId("detail"), el("div", { class: "figure" }, paint(pixels, scene), about));
}
