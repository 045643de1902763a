// Shows what the state names, and keeps the sites, transfers and jobs up to date.

import { showActivity } from "./activity.js";
import { ask, json, latestOnly, request } from "./api.js";
import { Cells } from "./cells.js";
import { byId, fill, messageOf, note, problem } from "./dom.js";
import { showFiles, showTrail } from "./files.js";
import { WorldMap } from "./map.js";
import { showFile } from "./preview.js";
import { showQuery, showView, submitQuery, termsOf } from "./query.js";
import { showScene } from "./raster.js";
import { showRows } from "./rows.js";
import { startSession } from "./session.js";
import { showHealth, showSites } from "./sites.js";
import { current, linkTo, parentOf, parseBox } from "./state.js";
import { describeTiles, readTileSet, tileLayer } from "./tiles.js";

const BUSY_POLL_MS = 1000;
const IDLE_POLL_MS = 2000;
const RETRY_MS = 5000;

/**
 * @typedef {import("./state.js").State} State
 * @typedef {import("./state.js").Box} Box
 * @typedef {import("./tiles.js").TileSet} TileSet
 * @typedef {{type: "file" | "directory", size: number, layout: string, problem?: string,
 *   records?: {files: number, rows: number, bbox: Box | null, period_ms: [number, number] | null},
 *   scene?: import("./raster.js").Scene, tiles?: TileSet}} Subject
 */

const world = "L" in globalThis ? new WorldMap() : null;
const cells = world && new Cells(world);
const detail = byId("detail");
const nextState = latestOnly();
const nextPlace = latestOnly();
/**
 * The path and base map that are shown, and what that path is.
 * @type {{key: string, subject: Promise<Subject>} | null}
 */
let place = null;

/**
 * Adds what is known of its contents, which may take a site to find out.
 * @param {string} path
 * @param {Subject} subject
 * @param {AbortSignal} signal
 * @returns {Promise<Subject>}
 */
async function describe(path, subject, signal) {
  if (subject.layout === "records" || subject.layout === "raster") {
    return { ...subject, ...(await ask("describe", path, {}, signal)) };
  }
  if (subject.layout !== "tiles" || subject.type === "file") return subject;
  // Not every directory under that layout is the top of a pyramid.
  return { ...subject, tiles: await readTileSet(path, signal).catch(() => undefined) };
}

/**
 * @param {State} state
 * @param {Subject} subject
 * @param {AbortSignal} signal
 */
async function showOnMap(state, subject, signal) {
  if (!world || !cells) return;
  const base = subject.tiles ?? (state.base ? await readTileSet(state.base, signal).catch(() => null) : null);
  if (signal.aborted) return;
  world.setTiles(base && tileLayer(base));
  const extent = subject.records?.bbox ?? subject.scene?.bbox ?? subject.tiles?.bounds;
  if (extent) world.fit(extent, subject.tiles && subject.tiles.minZoom - 1);
  cells.show(state.path).then((around) => extent || signal.aborted || world.fit(around));
}

/**
 * Shows what does not change with the query.
 * @param {State} state
 * @returns {Promise<Subject>}
 */
async function enter(state) {
  const signal = nextPlace();
  showTrail(state.path);
  showQuery(state, null);
  fill(detail, note("Looking…"));
  cells?.show("");
  byId("layout").hidden = true;
  byId("drop-base").hidden = !state.base;
  /** @type {Subject | undefined} */
  let subject;
  try {
    subject = /** @type {Subject} */ (await ask("stat", state.path, {}, signal));
    byId("layout").hidden = subject.layout === "plain";
    byId("layout").textContent = subject.layout;
    showFiles(subject.type === "file" ? parentOf(state.path) : state.path, state.path, signal);
    subject = await describe(state.path, subject, signal);
    signal.throwIfAborted();
    // What takes room from the map comes before that is fitted.
    showQuery(state, kindOf(subject), subject.records?.period_ms);
    detail.classList.toggle("brief", subject.type === "directory" && !kindOf(subject) && !subject.tiles);
    await showOnMap(state, subject, signal);
    return subject;
  } catch (error) {
    if (signal.aborted) throw error;
    place = null;
    if (!subject) showFiles(parentOf(state.path), state.path, signal);
    throw error;
  }
}

/** What a view of it holds, if it has views. @param {Subject} subject */
function kindOf(subject) {
  if (subject.records?.files) return "rows";
  return subject.scene ? "scene" : null;
}

/**
 * @param {State} state
 * @param {Subject} subject
 * @param {AbortSignal} signal
 */
async function showDetail(state, subject, signal) {
  const kind = kindOf(subject);
  const terms = kind ? termsOf(state, kind) : "";
  showQuery(state, kind, subject.records?.period_ms);
  world?.showBox(kind && parseBox(state.bbox));
  if (kind === "rows") {
    showView(state.path, subject.type === "directory", terms, [
      ["CSV", ".csv"],
      ["GeoJSON", ".geojson"],
    ]);
    await showRows(state, terms, world, signal);
  } else if (subject.scene) {
    showView(state.path, false, terms, [
      ["GeoTIFF", ".tif"],
      ["NumPy", ".npy"],
    ]);
    await showScene(state, subject.scene, world, signal);
  } else if (subject.tiles) {
    fill(detail, ...describeTiles(subject.tiles, state.path));
  } else if (subject.type === "file") {
    await showFile(state.path, subject.size, subject.problem, signal);
  } else if (subject.layout === "raster") {
    fill(detail, note("Choose a scene to see it, and to cut a window from it."));
  } else if (subject.layout === "records") {
    fill(detail, note("There is no file of records here that you may read."));
  } else {
    fill(
      detail,
      note(
        "The map shows which sites hold the records, rasters and tiles below here. ",
        "Choose a file, or a directory with a layout, to see inside.",
      ),
    );
  }
}

async function show() {
  const state = current();
  const signal = nextState();
  const key = `${state.path} ${state.base}`;
  detail.setAttribute("aria-busy", "true");
  byId("drop-base").setAttribute("href", linkTo({ base: "" }));
  world?.features.clearLayers();
  if (place?.key !== key) place = { key, subject: enter(state) };
  try {
    const subject = await place.subject;
    signal.throwIfAborted();
    await showDetail(state, subject, signal);
  } catch (error) {
    if (!signal.aborted) fill(detail, problem(error));
  }
  if (signal.aborted) return;
  detail.scrollTo(0, 0);
  detail.setAttribute("aria-busy", "false");
}

/** @param {string} [ended] the transfers that had ended at the last look */
async function watch(ended) {
  let pause = IDLE_POLL_MS;
  try {
    /** @type {[import("./sites.js").Status, import("./activity.js").Activity]} */
    const [status, activity] = await Promise.all([json("api/sites"), json("api/activity")]);
    showSites(status);
    showActivity(activity);
    fill(byId("watch-note"));
    const now = activity.transfers
      .filter((each) => each.state !== "running")
      .map((each) => each.id)
      .join();
    if (ended !== undefined && now !== ended) cells?.renew();
    ended = now;
    if ([...activity.transfers, ...activity.jobs].some((work) => ["running", "storing"].includes(work.state)))
      pause = BUSY_POLL_MS;
  } catch (error) {
    showHealth("Out of touch", "bad");
    fill(byId("watch-note"), messageOf(error));
    pause = RETRY_MS;
  }
  byId("watch").classList.toggle("stale", pause === RETRY_MS);
  // A tab that is hidden gets no frames, and so asks nothing.
  setTimeout(() => requestAnimationFrame(() => watch(ended)), pause);
}

async function start() {
  if (world) world.onBox = (box) => submitQuery({ bbox: box.join() });
  else
    request("leaflet.js")
      .then(() => "Leaflet could not be started.", messageOf)
      .then((text) => fill(byId("map"), note(text)));
  const session = await startSession();
  if (!session) return;
  addEventListener("hashchange", show);
  show();
  if (session.may_watch) watch();
  else
    fill(
      byId("watch"),
      note("This gateway is public, and shows its sites, transfers and jobs only to those who sign in."),
    );
}

start().catch((error) => fill(detail, problem(error)));
