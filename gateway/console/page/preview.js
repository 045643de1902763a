// Any other file: a picture as itself, and text by its start.

import { request, urlOf } from "./api.js";
import { byId, el, fill, note } from "./dom.js";
import { bytes } from "./format.js";
import { downloadLink } from "./query.js";
import { nameOf } from "./state.js";

const MAX_PICTURE_BYTES = 8 << 20;
const MAX_PICTURE_SIDE = 1024;
const MAX_TEXT_BYTES = 16 << 10;

export const PICTURE = /\.(png|jpe?g|webp|avif|gif)$/i;

/**
 * @param {string} url
 * @param {AbortSignal} signal
 */
async function picture(url, signal) {
  const blob = await (await request(url, { signal })).blob();
  const bitmap = await createImageBitmap(blob).catch(() => null);
  if (!bitmap) return note("The browser cannot read this picture.");
  const shrink = Math.min(1, MAX_PICTURE_SIDE / Math.max(bitmap.width, bitmap.height));
  const canvas = el("canvas", { class: "picture", role: "img", "aria-label": "Preview" });
  canvas.width = Math.ceil(bitmap.width * shrink);
  canvas.height = Math.ceil(bitmap.height * shrink);
  canvas.getContext("2d")?.drawImage(bitmap, 0, 0, canvas.width, canvas.height);
  return canvas;
}

/**
 * @param {string} url
 * @param {number} size
 * @param {AbortSignal} signal
 */
async function start(url, size, signal) {
  const reply = await request(url, { signal, headers: { Range: `bytes=0-${MAX_TEXT_BYTES - 1}` } });
  const text = await reply.text();
  return text.includes("\0") ? note("It is not text.") : el("pre", {}, text, size > MAX_TEXT_BYTES && "…");
}

/**
 * @param {string} path
 * @param {number} size
 * @param {string | undefined} remark
 * @param {AbortSignal} signal
 */
export async function showFile(path, size, remark, signal) {
  const url = urlOf(path);
  const isPicture = PICTURE.test(path) && size <= MAX_PICTURE_BYTES;
  const body = size > 0 && (await (isPicture ? picture(url, signal) : start(url, size, signal)));
  signal.throwIfAborted();
  fill(
    byId("detail"),
    note(bytes(size), remark && ` · ${remark}`, downloadLink("↓ Download", path, nameOf(path))),
    body,
  );
}
