// Transfers and jobs, with their progress.

import { bar, byId, el, note, refill } from "./dom.js";
import { bytes, count, duration, instant } from "./format.js";
import { swatch } from "./sites.js";
import { linkToPath } from "./state.js";

const FOLDED_ENDED = 2;
const MAX_LINES = 4;
/** @type {Record<string, string>} */
const TONES = { done: "good", failed: "bad", cancelled: "idle", stopped: "idle" };

/**
 * @typedef {import("./sites.js").SiteName} SiteName
 * @typedef {import("./dom.js").Child} Child
 * @typedef {{id: number, state: string, path: string | null, href: string | null, hidden: boolean,
 *   started_ms: number, seconds: number, bytes: number, done_bytes: number}} Work
 * @typedef {Work & {app: string, args: string[], owner: string, problem: string,
 *   shares: {site: SiteName, bytes: number}[]}} Job
 * @typedef {Work & {purpose: string, objects: number, done_objects: number, failed_objects: number,
 *   legs: {from: SiteName, to: SiteName, bytes: number}[]}} Transfer
 * @typedef {{jobs: Job[], transfers: Transfer[]}} Activity
 */

/** @param {Work} work */
function hasEnded(work) {
  return work.state in TONES;
}

/** @param {Work} work */
function pathOf(work) {
  if (work.path === null) return work.hidden && el("em", { class: "faint clipped path" }, "path withheld");
  const attributes = { class: "clipped path", title: work.path };
  return work.href
    ? el("a", { ...attributes, href: linkToPath(work.href) }, work.path)
    : el("span", attributes, work.path);
}

/**
 * @param {Work & {owner?: string}} work
 * @param {string} title
 * @param {...Child} rest
 */
function card(work, title, ...rest) {
  const running = !hasEnded(work);
  const left = (work.seconds * (work.bytes - work.done_bytes)) / work.done_bytes;
  const time = running && left > 0 && left < Infinity ? `${duration(left)} left` : duration(work.seconds);
  const amount =
    work.state === "done" ? bytes(work.bytes) : `${bytes(work.done_bytes)} of ${bytes(work.bytes)}`;
  return el(
    "li",
    {
      class: "card",
      "data-id": `${work.id}`,
      "data-state": work.state,
      title: `Started ${instant(work.started_ms)}`,
    },
    el(
      "div",
      { class: "line" },
      el("strong", { class: "clipped" }, title),
      pathOf(work),
      el("span", { class: `end tag ${TONES[work.state] ?? ""}` }, work.state),
    ),
    running && bar(work.done_bytes, work.bytes, "Progress"),
    el(
      "div",
      { class: "line faint" },
      el("span", { class: "clipped" }, amount, work.owner && ` · by ${work.owner}`),
      el("span", { class: "end" }, time),
    ),
    ...rest,
  );
}

/**
 * The largest few.
 * @template {{bytes: number}} Part
 * @param {Part[]} parts
 * @param {(part: Part) => Child[]} name
 */
function breakdown(parts, name) {
  const largest = [...parts].sort((a, b) => b.bytes - a.bytes).slice(0, MAX_LINES);
  return [
    ...largest.map((part) =>
      el("div", { class: "line faint part" }, ...name(part), el("span", { class: "end" }, bytes(part.bytes))),
    ),
    parts.length > MAX_LINES && el("div", { class: "faint" }, `and ${parts.length - MAX_LINES} more`),
  ];
}

/** @param {SiteName} site */
function named(site) {
  return [swatch(site), el("span", { class: "clipped" }, site.name)];
}

/** @param {Transfer} transfer */
function transferCard(transfer) {
  return card(
    transfer,
    transfer.purpose,
    ...breakdown(transfer.legs, (leg) => [...named(leg.from), "→", ...named(leg.to)]),
    transfer.failed_objects > 0 &&
      el("p", { class: "problem" }, `${count(transfer.failed_objects, "object")} could not be copied.`),
  );
}

/** @param {Job} job */
function jobCard(job) {
  const command = job.args.join(" ");
  const cause = job.problem || (job.state === "failed" && `atlasctl job show ${job.id} says why.`);
  return card(
    job,
    `${job.id} ${job.app || "put"}`,
    command && el("div", { class: "line faint" }, el("code", { class: "clipped", title: command }, command)),
    ...(hasEnded(job) ? [] : breakdown(job.shares, (share) => named(share.site))),
    cause && el("p", { class: "problem" }, cause),
  );
}

/**
 * Those under way and the last that ended, with a switch for the rest.
 * @template {Work} Kind
 * @param {HTMLElement} list
 * @param {Kind[]} works
 * @param {(work: Kind) => Element} render
 */
function showList(list, works, render) {
  const folded = works.filter((work) => !hasEnded(work)).length + FOLDED_ENDED;
  const unfolded = list.classList.contains("unfolded");
  const items = (unfolded ? works : works.slice(0, folded)).map(render);
  if (works.length > folded) {
    items.push(
      el("li", {}, el("button", { type: "button" }, unfolded ? "Fewer" : `${works.length - folded} earlier`)),
    );
  }
  list.onclick = (event) => {
    if (!(event.target instanceof HTMLButtonElement)) return;
    list.classList.toggle("unfolded");
    showList(list, works, render);
  };
  refill(list, items.length ? items : [el("li", {}, note("None lately."))]);
}

/** @param {Activity} activity */
export function showActivity(activity) {
  showList(byId("transfers"), activity.transfers, transferCard);
  showList(byId("jobs"), activity.jobs, jobCard);
}
