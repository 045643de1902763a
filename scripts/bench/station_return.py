"""Small files that a station made while it was cut off, arriving over a slow link, beside rsync."""

import random
import sqlite3
import sys
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from statistics import median

import trees
from field import HOME, RATE_MBIT, ROUND_TRIP_MS, Field, field_with
from link import linked_hosts
from migration import new_directory, time_rsync
from report import ABSENT, figure, print_table, ratio
from targets import Settings
from trees import Tree

GOAL = 1.2
FILES_PER_DIRECTORY = 1440
ROWS_PER_FILE = 6
POLL_S = 0.5
STALL_S = 180

NAMES = "SELECT COUNT(*) FROM entry WHERE CAST(name AS TEXT) LIKE '%.csv'"
REPLICAS = "SELECT COUNT(*) FROM replica WHERE state = 0 AND site = (SELECT id FROM site WHERE name = 'hq')"


def readings(count: int) -> Tree:
    """A logger's files: one a minute, and a directory a day."""
    generator = random.Random(count)
    tree = {}
    for number in range(count):
        lines = ["time,temperature,humidity,pressure,wind\n"]
        for row in range(ROWS_PER_FILE):
            when = time.gmtime(1_700_006_400 + number * 60 + row * 60 // ROWS_PER_FILE)
            values = (generator.gauss(*spread) for spread in ((12, 5), (70, 9), (1013, 8), (9, 2)))
            lines.append(f"{time.strftime('%FT%TZ', when)},{','.join(f'{each:.2f}' for each in values)}\n")
        tree[f"day-{number // FILES_PER_DIRECTORY:03}/minute-{number:07}.csv"] = "".join(lines).encode()
    return tree


def create(directory: Path, tree: Tree) -> None:
    for day in sorted({name.partition("/")[0] for name in tree}):
        (directory / day).mkdir()
    trees.create(directory, tree)
    trees.fsync(directory)


def await_rows(field: Field, query: str, count: int) -> None:
    """Looks into the manager's catalog, since a command that waited would also hurry the work along."""
    found, grown = 0, time.monotonic()
    with closing(sqlite3.connect(f"file:{field.office.path}/catalog.db?mode=ro", uri=True)) as catalog:
        while (now := catalog.execute(query).fetchall()[0][0]) < count:
            if now > found:
                found, grown = now, time.monotonic()
            if time.monotonic() > grown + STALL_S:
                raise SystemExit(f"bench: only {found:,} of {count:,} files have arrived")
            time.sleep(POLL_S)


def time_return(tree: Tree, settings: Settings) -> tuple[float, float, float]:
    """Seconds until the names have arrived and until the replicas have, and the bytes that it took."""
    with field_with(settings, "replicas=2") as field, field.station() as station:
        field.link.shape(ROUND_TRIP_MS, RATE_MBIT)
        with field.known_cut_off():
            create(station.path, tree)
            before = sum(field.link.client.traffic())
        names = trees.timed(lambda: await_rows(field, NAMES, len(tree)))
        print(f"the names have arrived after {names:.1f} s", file=sys.stderr)
        replicas = names + trees.timed(lambda: await_rows(field, REPLICAS, len(tree)))
        traffic = sum(field.link.client.traffic()) - before
        print(f"the replicas have arrived after {replicas:.1f} s", file=sys.stderr)
        objects = field.office.json("where", f"/{HOME}")["objects"]
        arrived = {
            each["file"].removeprefix(f"/{HOME}/"): (field.office_storage / each["path"]).read_bytes()
            for each in objects
            if each["site"] == "hq"
        }
        if arrived != tree:
            raise SystemExit("bench: the replicas at the office are not as written")
    return names, replicas, traffic


def time_peer(source: Path, tree: Tree, settings: Settings) -> tuple[float, float]:
    with linked_hosts() as link:
        link.shape(ROUND_TRIP_MS, RATE_MBIT)
        seconds, _ = time_rsync(link, source, tree, settings)
        return seconds, sum(link.client.traffic())


def medians(rounds: Sequence[Sequence[float]]) -> list[float]:
    return [median(column) for column in zip(*rounds, strict=True)]


def run(settings: Settings) -> None:
    tree = readings(settings.offline_files)
    rounds = [time_return(tree, settings) for _ in range(settings.rounds)]
    names, replicas, traffic = medians(rounds)
    rsync, peer_rows = None, []
    if settings.peers:
        create(source := new_directory(settings), tree)
        peer_rounds = [time_peer(source, tree, settings) for _ in range(settings.rounds)]
        rsync, rsync_traffic = medians(peer_rounds)
        peer_rows = [["rsync -a", figure(rsync), ABSENT, ABSENT, figure(rsync_traffic / len(tree))]]
    print(
        f"\n## A station's return at {RATE_MBIT} Mbit/s and {ROUND_TRIP_MS} ms\n\n{len(tree):,} files of "
        f"{sum(map(len, tree.values())) / len(tree):.0f} bytes of CSV, made while cut off: the median of "
        f"{settings.rounds} rounds.\nThe clock starts when the link returns. The station's site dials out, "
        "and the home has replicas=2."
    )
    rows = [
        ["Names", figure(names), ratio(names, rsync), ABSENT, ABSENT],
        [
            "Names and replicas",
            figure(replicas),
            ratio(replicas, rsync),
            str(GOAL),
            figure(traffic / len(tree)),
        ],
    ]
    print_table(["Arrived", "Seconds", "/ rsync -a", "Target", "Bytes a file, both ways"], rows + peer_rows)
