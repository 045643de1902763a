"""A generated scene that compresses about as well as Landsat's do, and the ways that programs read one."""

import random
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from osgeo import gdal, osr

gdal.UseExceptions()

BANDS = 6
SLAB_LINES = 256
NOISE_DEVIATION = 40
COG_OPTIONS = (
    "COMPRESS=ZSTD",
    "LEVEL=1",
    "PREDICTOR=YES",
    "BLOCKSIZE=256",
    "OVERVIEWS=NONE",
    "BIGTIFF=YES",
    "NUM_THREADS=ALL_CPUS",
)


@dataclass(frozen=True)
class Window:
    x: int
    y: int
    width: int
    height: int
    bands: tuple[int, ...] = tuple(range(1, BANDS + 1))
    diagonal: bool = False

    def terms(self) -> str:
        place = f"{'diagonal' if self.diagonal else 'window'}={self.x},{self.y},{self.width},{self.height}"
        return f"+{place}+bands={','.join(map(str, self.bands))}.tif"

    def steps(self) -> list["Window"]:
        """The rectangles that cover it. Those of a diagonal end where the rows of tiles do."""
        if not self.diagonal:
            return [self]
        cuts = [
            self.y,
            *range(self.y // SLAB_LINES * SLAB_LINES + SLAB_LINES, self.y + self.height, SLAB_LINES),
        ]
        return [
            Window(self.x + top - self.y, top, self.width + end - top - 1, end - top, self.bands)
            for top, end in zip(cuts, [*cuts[1:], self.y + self.height], strict=True)
        ]


def write_striped(path: Path, side: int) -> None:
    """As GDAL writes by default: a strip for each line, with the bands of a pixel together."""
    rng = np.random.default_rng(1)
    dataset = gdal.GetDriverByName("GTiff").Create(
        str(path), side, side, BANDS, gdal.GDT_UInt16, ["BIGTIFF=YES"]
    )
    projection = osr.SpatialReference()
    projection.ImportFromEPSG(32633)
    dataset.SetSpatialRef(projection)
    dataset.SetGeoTransform((200_000, 30, 0, 6_650_000, 0, -30))
    noise = rng.normal(9000, NOISE_DEVIATION, 2 * SLAB_LINES * side).astype("float32")
    across, down = (np.cumsum(rng.normal(0, 12, side)).astype("float32") for _ in range(2))
    for top in range(0, side, SLAB_LINES):
        relief = down[top : top + SLAB_LINES, None] + across
        starts = rng.integers(SLAB_LINES * side, size=BANDS)
        bands = [noise[start : start + relief.size].reshape(relief.shape) + relief for start in starts]
        dataset.WriteArray(np.stack(bands).astype("uint16"), 0, top)
        dataset.FlushCache()


def write_cog(path: Path, source: Path) -> None:
    gdal.Translate(str(path), str(source), format="COG", creationOptions=list(COG_OPTIONS))


def patterns(side: int) -> dict[str, list[Window]]:
    """By the value of `access` that suits each. None is aligned with anything."""
    rng = random.Random(1)
    block, thin, long = min(1024, side // 2), min(128, side // 8), side // 2

    def anywhere(room: int) -> int:
        return rng.randrange(side - room)

    return {
        "blocks": [Window(anywhere(block), anywhere(block), block, block) for _ in range(12)],
        "lines": [Window(0, anywhere(thin), side, thin) for _ in range(4)],
        "columns": [Window(anywhere(thin), 0, thin, side) for _ in range(4)],
        "diagonal": [
            Window(anywhere(long + thin), anywhere(long), thin, long, diagonal=True) for _ in range(4)
        ],
    }


def analyses(side: int) -> dict[str, tuple[str, list[Window]]]:
    """What each reads of the first quarter of the scene, and the order that suits it."""
    block, end = min(1024, side // 8), side // 4

    def blocks(halo: int, bands: tuple[int, ...]) -> list[Window]:
        corners = [
            (x, y) for y in range(halo, end - block, block) for x in range(halo, side - block - halo, block)
        ]
        return [Window(x - halo, y - halo, block + 2 * halo, block + 2 * halo, bands) for x, y in corners]

    return {
        "NDVI": ("lines", [Window(0, y, side, block // 4, (3, 4)) for y in range(0, end, block // 4)]),
        "Filter": ("blocks", blocks(4, tuple(range(1, BANDS + 1)))),
        "Registration": ("blocks", blocks(32, (1, 4))),
    }
