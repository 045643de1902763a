// What is being looked at. It lives in the URL's fragment, so that history, reloads and links all keep it.

/**
 * Paths are escaped as in a URL, since a name need not be UTF-8. The rest is as it was typed.
 * @typedef {Record<"path" | "base" | "bbox" | "from" | "to" | "terms" | "bands", string>} State
 * @typedef {[number, number, number, number]} Box west, south, east and north
 */

export const NO_QUERY = { bbox: "", from: "", to: "", terms: "", bands: "" };

/**
 * Anybody can write a link, so this makes sure of a plain path, with no host, query or "..".
 * @param {string} text
 */
function cleanHref(text) {
  const names = text.split("/").filter((name) => !/^(\.|%2e){0,2}$/i.test(name));
  return `/${names.map((name) => name.replace(/[^\w%.~-]+/gu, encodeURIComponent)).join("/")}`;
}

/** @returns {State} */
export function current() {
  const given = new URLSearchParams(location.hash.slice(1));
  const get = (/** @type {string} */ key) => given.get(key) ?? "";
  return {
    path: cleanHref(get("path")),
    base: get("base") && cleanHref(get("base")),
    bbox: get("bbox"),
    from: get("from"),
    to: get("to"),
    terms: get("terms"),
    bands: get("bands"),
  };
}

/** The fragment for the present state with these changes. @param {Partial<State>} changes */
export function linkTo(changes) {
  const pairs = Object.entries({ ...current(), ...changes }).filter(([, value]) => value);
  return `#${new URLSearchParams(pairs)}`.replaceAll("%2F", "/").replaceAll("%2C", ",");
}

/** @param {string} path */
export function linkToPath(path) {
  return linkTo({ ...NO_QUERY, path });
}

/** Going to where the page is shows that afresh. @param {Partial<State>} changes */
export function go(changes) {
  const before = location.href;
  location.hash = linkTo(changes);
  if (location.href === before) dispatchEvent(new HashChangeEvent("hashchange"));
}

/** An escaped name or path as text, with \xNN for the bytes of one that is not UTF-8. @param {string} href */
export function readable(href) {
  try {
    return decodeURIComponent(href);
  } catch {
    return href.replace(/%([0-7][0-9a-f])|%/gi, (_, code) =>
      code ? String.fromCharCode(parseInt(code, 16)) : "\\x",
    );
  }
}

/** @param {string} href */
export function parentOf(href) {
  return href.slice(0, href.lastIndexOf("/")) || "/";
}

/** @param {string} href */
export function nameOf(href) {
  return readable(href.slice(href.lastIndexOf("/") + 1));
}

/**
 * @param {string} text
 * @returns {Box | null}
 */
export function parseBox(text) {
  const edges = text.split(/[,_]/).map(parseFloat);
  return edges.length === 4 && edges.every(Number.isFinite) ? /** @type {Box} */ (edges) : null;
}
