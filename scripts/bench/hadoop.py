"""Spark and Hadoop's client on a gateway, beside real HDFS."""

import json
import random
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import median

import clients
import records
import served
from report import figure, print_table, ratio
from targets import Settings

DAY_S = 86400
START_S = 1_704_067_200
WARM_UP_ROWS = 1_000_000
# The time stays text, which Spark filters several times faster than it parses timestamps.
SCHEMA = (
    "station string, time string, lat double, lon double,"
    " temperature double, humidity int, pressure double, wind double"
)
SPARK = """
import json, sys, time
from pyspark.sql import SparkSession
spark = SparkSession.builder.config(map=json.loads(sys.argv[1])).getOrCreate()
for url, condition in map(json.loads, sys.stdin):
    start = time.perf_counter()
    count = spark.read.csv(url, sys.argv[2], header=True).where(condition).count()
    print(time.perf_counter() - start, count, flush=True)
"""
# The rows of the ATLAS paper's Table 3: the digits of a base-16 cell, the days, and the target.
SCOPES = [
    (4, 0, 20),
    (4, 0, 20),
    (5, 0, 20),
    (0, 14, 5),
    (0, 7, 5),
    (0, 1, 5),
    (4, 14, 20),
    (2, 7, 20),
    (3, 1, 20),
]

Ask = Callable[[str | None], str]


@dataclass(frozen=True)
class Filter:
    term: str
    condition: str
    label: str


def cell_around(lon: float, lat: float, digits: int) -> Filter:
    ranges, values, bits = [[-90.0, 90.0], [-180.0, 180.0]], (lat, lon), 0
    for step in range(4 * digits):
        ends = ranges[step % 2]
        high = values[step % 2] >= sum(ends) / 2
        ends[not high] = sum(ends) / 2
        bits = bits << 1 | high
    (south, north), (west, east), cell = *ranges, f"{bits:0{digits}x}"
    return Filter(f"+g={cell}", f"lat >= {south} AND lat < {north} AND lon >= {west} AND lon < {east}", cell)


def days_from(first: int, days: int) -> Filter:
    start, end = (
        time.strftime("%Y-%m-%d", time.gmtime(START_S + day * DAY_S)) for day in (first, first + days)
    )
    label = f"{days} day{'s' * (days > 1)}"
    return Filter(f"+time={start}..{end}", f"time >= '{start}' AND time < '{end}'", label)


def questions_for(table: Path, rows: int) -> list[tuple[list[Filter], int]]:
    rng, stations, span = random.Random(1), records.stations_of(table), rows // records.STATIONS // 24
    questions = []
    for digits, days, target in SCOPES:
        filters = [cell_around(*rng.choice(stations), digits)] if digits else []
        filters += [days_from(rng.randint(0, max(span - days, 0)), days)] if days else []
        questions.append((filters, target))
    return questions


def count(spark: Ask, url: str, condition: str) -> tuple[float, int]:
    seconds, found = spark(json.dumps([url, condition])).split()
    return float(seconds), int(found)


def compare(spark: Ask, real: str, ours: str, filters: list[Filter], name: str) -> tuple[float, float, int]:
    """The seconds on each, and the rows. The view has never been asked for."""
    their_s, expected = count(spark, f"{real}/{name}", " AND ".join(each.condition for each in filters))
    our_s, found = count(spark, f"{ours}/{name}{''.join(each.term for each in filters)}", "true")
    if found != expected:
        raise SystemExit(f"bench: the answers differ: {found} rows and {expected}")
    return their_s, our_s, found


@contextmanager
def both(settings: Settings, sites: int) -> Iterator[tuple[str, served.Served]]:
    with (
        clients.conversation(clients.java("Cluster", settings.scratch / "hdfs"), settings.scratch) as cluster,
        served.federation(settings.scratch, sites) as ours,
    ):
        yield cluster(None), ours


def is_possible(title: str) -> bool:
    print(f"\n## {title}")
    if not clients.are_installed():
        print("\nIt is left out: Hadoop and Spark are not installed.")
    return clients.are_installed()


def run_spark(settings: Settings) -> None:
    if not is_possible("Spark"):
        return
    table = records.generate(settings.scratch, rows := settings.rows * 16 // 3)
    questions, size = questions_for(table, rows), table.stat().st_size
    with open(table, "rb") as file:
        (sample := settings.scratch / "sample.csv").write_bytes(b"".join(islice(file, WARM_UP_ROWS)))
    command = [str(clients.PYTHON), "-c", SPARK, json.dumps(clients.SPARK_SETTINGS), SCHEMA]
    with both(settings, 3) as (real, ours), clients.conversation(command, settings.scratch) as spark:
        ours.ctl("policy", "set", "/", "layout=records")
        for url in (real, ours.hdfs):
            subprocess.run(clients.java(clients.SHELL, "-put", table, sample, f"{url}/"), check=True)
        table.unlink()
        ours.settle()
        for filters, _ in questions:
            compare(spark, real, ours.hdfs, filters, sample.name)
        found = []
        for filters, target in questions:
            their_s, our_s, matches = compare(spark, real, ours.hdfs, filters, table.name)
            label = ", ".join(each.label for each in filters)
            found.append(
                [label, f"{matches:,}", figure(their_s), f"{our_s:.2f}", ratio(their_s, our_s), str(target)]
            )
    print(f"\n{rows:,} rows, {size / 1e9:.2f} GB.")
    print_table(["Cell and time", "Rows", "HDFS, s", "atlasfs, s", "Ratio", "Target"], found)


def transfer(client: Ask, ours: served.Served, url: str, mib: int) -> tuple[float, float]:
    """MiB a second, written and then read."""
    rates = []
    for action in ("write", "read", "remove"):
        ours.settle()
        rates.append(mib / float(client(f"{action} {url}/file {mib}")))
    return rates[0], rates[1]


def run_transfer(settings: Settings) -> None:
    if not is_possible("Hadoop's client"):
        return
    mib = 2 * settings.size_mib
    with (
        both(settings, 1) as (real, ours),
        clients.conversation(clients.java("Transfer"), settings.scratch) as client,
    ):
        # The first round is for the compilers.
        rounds = [
            [transfer(client, ours, url, mib) for url in (real, ours.hdfs)]
            for _ in range(1 + settings.rounds)
        ]
    rows = []
    for at, work in enumerate(("Write", "Read")):
        theirs, own = (median(each[system][at] for each in rounds[1:]) for system in range(2))
        rows.append([work, figure(theirs), figure(own), ratio(own, theirs), "1"])
    print_table([f"{mib:,} MiB, MiB/s", "HDFS", "atlasfs", "Ratio", "Target"], rows)
