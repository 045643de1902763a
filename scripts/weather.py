"""Prints seeded weather readings for the first quarter of 2020 as CSV. A third are from California."""

import argparse
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

HEADER = "time,latitude,longitude,station,temperature,humidity,pressure,wind"
START = datetime(2020, 1, 1, tzinfo=UTC)
DURATION = timedelta(days=91)
STATIONS = 600


@dataclass(frozen=True)
class Station:
    name: str
    latitude: float
    longitude: float


def make_station(number: int, rng: random.Random) -> Station:
    if number % 3 == 0:
        latitude = rng.uniform(33, 41.5)
        coast = max(-124, -117.3 - (latitude - 33) * 1.1)
        return Station(f"CA{number:03}", latitude, coast + rng.uniform(0, 3))
    return Station(f"WX{number:03}", rng.uniform(-60, 75), rng.uniform(-180, 180))


def readings(rows: int, seed: int) -> Iterator[str]:
    rng = random.Random(seed)
    stations = [make_station(number, rng) for number in range(STATIONS)]
    for row in range(rows):
        station = rng.choice(stations)
        time = START + DURATION * row / rows
        solar_hour = time.hour + station.longitude / 15
        daily_swing = 5 * math.cos((solar_hour - 15) * math.pi / 12)
        celsius = rng.gauss(30 - 0.42 * abs(station.latitude + 10) + daily_swing, 2)
        yield (
            f"{time:%Y-%m-%dT%H:%M:%SZ},{station.latitude:.4f},{station.longitude:.4f},{station.name},"
            f"{celsius:.1f},{rng.randint(20, 100)},{rng.gauss(1013, 8):.1f},{rng.weibullvariate(6, 2):.1f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    print(HEADER)
    for line in readings(arguments.rows, arguments.seed):
        print(line)


if __name__ == "__main__":
    main()
