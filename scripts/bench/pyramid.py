"""A set of tiles like the HDWebGIS paper's, and its three lists of reads."""

import itertools
import math
import random
import tarfile
from pathlib import Path

PAPER_TILES = 558_726
TOP_ZOOM = 17
ORIGIN = 107_520, 49_152
# Log-normal sizes with these have a mean of 6,443 bytes, and 96% are under 16 KiB.
MEDIAN_BYTES, SIGMA = 5216, 0.65
MAX_BYTES = 128 << 10
POOL_BYTES = 32 << 20

Place = tuple[int, int, int]


class Pyramid:
    """A square at one zoom and the squares above it. No two tiles are equal, and none can be compressed."""

    def __init__(self, count: int) -> None:
        rng = random.Random(1)
        side = math.ceil(math.sqrt(count * 3 / 4))
        places = (
            (TOP_ZOOM - up, (ORIGIN[0] >> up) + x, (ORIGIN[1] >> up) + y)
            for up in range(TOP_ZOOM + 1)
            for x, y in itertools.product(range(math.ceil(side / 2**up)), repeat=2)
        )
        self.pool = rng.randbytes(POOL_BYTES + MAX_BYTES)
        self.ranges = {
            place: (start, min(MAX_BYTES, round(rng.lognormvariate(math.log(MEDIAN_BYTES), SIGMA))))
            for place, start in zip(places, rng.sample(range(POOL_BYTES), count), strict=False)
        }

    def contents(self, place: Place) -> bytes:
        start, size = self.ranges[place]
        return self.pool[start : start + size]

    def write_tar(self, path: Path) -> None:
        with path.open("wb") as file:
            for place in self.ranges:
                data = self.contents(place)
                header = tarfile.TarInfo(name_of(place))
                header.size = len(data)
                file.write(header.tobuf(tarfile.USTAR_FORMAT) + data + bytes(-len(data) % tarfile.BLOCKSIZE))
            file.write(bytes(2 * tarfile.BLOCKSIZE))

    def runs(self, count: int, length: int) -> list[Place]:
        """Runs down a column, from random tiles. No tile comes twice."""
        rng, places = random.Random(length), list(self.ranges)
        chosen: dict[Place, None] = {}
        for _ in range(100 * count):
            z, x, y = rng.choice(places)
            run = [(z, x, y + step) for step in range(length)]
            if len(chosen) < count * length and all(
                each in self.ranges and each not in chosen for each in run
            ):
                chosen.update(dict.fromkeys(run))
        return list(chosen)


def name_of(place: Place) -> str:
    return "{}/{}/{}.png".format(*place)
