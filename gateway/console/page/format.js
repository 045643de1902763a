// Quantities, times and places, for people.

/** In powers of 1000, as atlasctl has them. @param {number} size */
export function bytes(size) {
  const units = ["B", "kB", "MB", "GB", "TB", "PB", "EB"];
  let power = 0;
  for (; size >= 999.5 && power < units.length - 1; power++) size /= 1000;
  return `${size.toFixed(power && size < 9.95 ? 1 : 0)} ${units[power]}`;
}

/** @param {number} bytesPerSecond */
export function rate(bytesPerSecond) {
  return `${bytes(bytesPerSecond)}/s`;
}

/**
 * @param {number} number
 * @param {string} thing
 */
export function count(number, thing) {
  return `${number.toLocaleString("en")} ${thing}${number === 1 ? "" : "s"}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 100) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  return seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

/** @param {number} ms since 1970 */
export function instant(ms) {
  return `${new Date(ms).toISOString().slice(0, -5).replace("T", " ")} UTC`;
}

/**
 * @param {number} value
 * @param {"NS" | "EW"} sides
 * @param {number} [decimals]
 */
export function degrees(value, sides, decimals = 6) {
  const size = Number(Math.abs(value).toFixed(decimals));
  return `${size}°${size % 180 ? sides[value > 0 ? 0 : 1] : ""}`;
}
