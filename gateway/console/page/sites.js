// The sites: their colours, health, space and links.

import { bar, byId, el, fill, note, refill } from "./dom.js";
import { bytes, count, rate } from "./format.js";

const MAX_CARDS = 100;
const COLOURS = ["#3b82d6", "#ec9326", "#21a67a", "#c95fa6", "#8468d9", "#d6543f", "#37b3cf", "#a3a125"];
const GOLDEN_ANGLE = 137.508;

/**
 * @typedef {{id: number, name: string}} SiteName
 * @typedef {SiteName & {group: string, state: string, problem: string} & Record<
 *   "total_bytes" | "used_bytes" | "free_bytes" | "backlog_bytes" | "received_bytes" | "sent_bytes" |
 *   "uptime_ms" | "link_bandwidth" | "storage_bandwidth" | "load", number>} Site
 * @typedef {{sites: Site[], mounts: number, damaged_replicas: number, lacking_replicas: number,
 *   backup_failing: boolean}} Status
 */

/** The last report of each site that differed from the one before, and the traffic between the two.
 * @type {Map<number, {site: Site, traffic: string}>} */
const heard = new Map();

/** @param {SiteName} site */
export function colourOf(site) {
  return (
    COLOURS[site.id - 1] ?? `hsl(${Math.round(site.id * GOLDEN_ANGLE) % 360} 55% ${42 + (site.id % 3) * 9}%)`
  );
}

/** @param {SiteName} site */
export function swatch(site) {
  const element = el("span", { class: "swatch" });
  element.style.background = colourOf(site);
  return element;
}

/** @param {Site} site */
function trafficOf(site) {
  const before = heard.get(site.id);
  const seconds = before ? (site.uptime_ms - before.site.uptime_ms) / 1000 : -1;
  if (before && !seconds) return before.traffic;
  const flow = (/** @type {"received_bytes" | "sent_bytes"} */ key) =>
    before && seconds > 0 ? rate(Math.max(0, site[key] - before.site[key]) / seconds) : "–";
  const traffic = `in ${flow("received_bytes")} · out ${flow("sent_bytes")}`;
  heard.set(site.id, { site, traffic });
  return traffic;
}

/** @param {Site} site */
function toneOf(site) {
  if (site.state === "up") return "good";
  return ["silent", "unreachable", "no-marker"].includes(site.state) ? "bad" : "warn";
}

/** @param {Site} site */
function card(site) {
  const line = (/** @type {string} */ left, /** @type {string} */ right) =>
    el(
      "div",
      { class: "line faint" },
      el("span", { class: "clipped" }, left),
      el("span", { class: "end" }, right),
    );
  return el(
    "li",
    { class: "card", "data-site": site.name },
    el(
      "div",
      { class: "line" },
      swatch(site),
      el("strong", { class: "clipped" }, site.name),
      site.group !== "default" && el("span", { class: "faint clipped" }, site.group),
      el("span", { class: `end tag ${toneOf(site)}` }, site.state),
    ),
    bar(site.used_bytes, site.total_bytes, "Space used", colourOf(site)),
    line(
      `${bytes(site.free_bytes)} free of ${bytes(site.total_bytes)}`,
      `disk ${rate(site.storage_bandwidth)}`,
    ),
    toneOf(site) !== "bad" && line(`link ${rate(site.link_bandwidth)}`, `load ${site.load.toFixed(2)}`),
    toneOf(site) !== "bad" &&
      line(trafficOf(site), site.backlog_bytes ? `${bytes(site.backlog_bytes)} due` : ""),
    site.state !== "up" && el("p", { class: "problem" }, site.problem),
  );
}

/**
 * @param {string} text
 * @param {string} tone
 */
export function showHealth(text, tone) {
  if (byId("health").textContent !== text) fill(byId("health"), el("span", { class: `tag ${tone}` }, text));
}

/** @param {Status} status */
export function showSites(status) {
  const troubled = status.sites.filter((site) => site.state !== "up");
  const sites = [...troubled, ...status.sites.filter((site) => site.state === "up")];
  const rest =
    sites.length > MAX_CARDS
      ? [el("li", {}, note(`${sites.length - MAX_CARDS} more: see atlasctl status.`))]
      : [];
  refill(byId("sites"), [...sites.slice(0, MAX_CARDS).map(card), ...rest]);
  byId("sites-summary").textContent =
    `${sites.length - troubled.length} of ${sites.length} up · ${count(status.mounts, "client")}`;
  const troubles = [
    troubled.length && `${count(troubled.length, "site")} not up`,
    status.damaged_replicas && count(status.damaged_replicas, "damaged replica"),
    status.lacking_replicas && `${count(status.lacking_replicas, "object")} short of replicas`,
    status.backup_failing && "backups fail",
  ].filter(Boolean);
  const grave = status.damaged_replicas || troubled.some((site) => toneOf(site) === "bad");
  showHealth(troubles.join(" · ") || "Healthy", grave ? "bad" : troubles.length ? "warn" : "good");
}
