// The arrays that raster views give: NumPy's format 1.0, little-endian, as bands by lines by columns.

const HEAD_START = 10;
const TYPES = {
  u1: Uint8Array,
  i1: Int8Array,
  u2: Uint16Array,
  i2: Int16Array,
  u4: Uint32Array,
  i4: Int32Array,
  u8: BigUint64Array,
  i8: BigInt64Array,
  f4: Float32Array,
  f8: Float64Array,
  c8: Float32Array,
  c16: Float64Array,
};

/** @typedef {{width: number, height: number, bands: Float64Array[]}} Pixels */

/**
 * A complex sample gives its magnitude.
 * @param {ArrayBuffer} buffer
 * @returns {Pixels}
 */
export function parseNpy(buffer) {
  const length = new DataView(buffer).getUint16(HEAD_START - 2, true);
  const head = new TextDecoder().decode(new Uint8Array(buffer, HEAD_START, length));
  const [, type = "", ...shape] = /'descr': '[<|](\w+)'.*\((\d+), (\d+), (\d+)\)/.exec(head) ?? [];
  if (!Object.hasOwn(TYPES, type)) throw new Error("Samples of this type cannot be shown.");
  const [count, height, width] = shape.map(Number);
  const samples = new TYPES[/** @type {keyof TYPES} */ (type)](buffer, HEAD_START + length);
  const sample = (/** @type {number} */ i) =>
    type.startsWith("c")
      ? Math.hypot(Number(samples[2 * i]), Number(samples[2 * i + 1]))
      : Number(samples[i]);
  const size = width * height;
  const bands = Array.from({ length: count }, (_, band) =>
    new Float64Array(size).map((_, i) => sample(band * size + i)),
  );
  return { width, height, bands };
}
