// Requests to the gateway. A token travels in a header, and never in a URL.

const TOKEN_KEY = "atlasfs-token";

export class Refusal extends Error {
  /**
   * @param {number} status 0 if there was no reply
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export function hasToken() {
  return sessionStorage.getItem(TOKEN_KEY) !== null;
}

/** @param {string | null} token */
export function keepToken(token) {
  if (token === null) sessionStorage.removeItem(TOKEN_KEY);
  else sessionStorage.setItem(TOKEN_KEY, token);
}

/** The URL of a path of the federation. @param {string} href the path, escaped */
export function urlOf(href) {
  return new URL(`..${href}`, location.href).href;
}

/**
 * Throws a Refusal unless the reply is a success.
 * @param {string} url
 * @param {RequestInit} [options]
 * @returns {Promise<Response>}
 */
export async function request(url, options = {}) {
  const headers = new Headers(options.headers);
  if (hasToken()) headers.set("Authorization", `Bearer ${sessionStorage.getItem(TOKEN_KEY)}`);
  // Without credentials, a 401 does not make the browser put up its own prompt.
  const reply = await fetch(url, { ...options, headers, credentials: "omit" }).catch((error) => {
    throw options.signal?.aborted ? error : new Refusal(0, "The gateway cannot be reached.");
  });
  if (reply.ok) return reply;
  if (options.method === "HEAD") {
    // Only a body says why.
    await request(url, { signal: options.signal, headers: { Range: "bytes=0-0" } });
  }
  const body = await reply.json().catch(() => ({}));
  throw new Refusal(reply.status, body.error ?? `The gateway answered ${reply.status}.`);
}

/**
 * @param {string} url
 * @param {AbortSignal} [signal]
 * @returns {Promise<any>}
 */
export async function json(url, signal) {
  return (await request(url, { signal })).json();
}

/**
 * One of the console's routes about a path.
 * @param {string} route
 * @param {string} href
 * @param {Record<string, string>} parameters
 * @param {AbortSignal} signal
 */
export function ask(route, href, parameters, signal) {
  const rest = Object.entries(parameters).map(([name, value]) => `&${name}=${encodeURIComponent(value)}`);
  return json(`api/${route}?path=${href}${rest.join("")}`, signal);
}

/** Returns a function that gives a new signal, and aborts the one that it gave before. */
export function latestOnly() {
  let controller = new AbortController();
  return () => {
    controller.abort();
    controller = new AbortController();
    return controller.signal;
  };
}
