"""Organising a table of readings, and cutting places and times out of it, beside DuckDB."""

import json
import os
import random
import shutil
import subprocess
import time
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from statistics import median

import duck
import targets
from report import ABSENT, figure, print_table, ratio
from targets import BIN, Settings, Target
from trees import timed

SOURCE = Path(__file__).resolve().with_name("stations.c")
STATIONS = 20_000
PLACE_STATIONS = 10  # 0.05% of them
FILES = 1000
VIEWS_A_ROUND = 7
KINDS = ("3° box", "3° box, one day", "one day")
LOOPBACK_BYTES = Path("/sys/class/net/lo/statistics/rx_bytes")
ORDER = "floor(lat / 5), floor(lon / 5), time"
CONVERSION = f"COPY (FROM 'readings.csv' ORDER BY {ORDER}) TO 'sorted.parquet' (COMPRESSION zstd)"


@dataclass(frozen=True)
class Question:
    kind: str
    view: str
    sql: str


@dataclass
class Figures:
    scan_s: float = 0
    organise_s: float = 0
    peak_mib: float = 0
    stored_bytes: int = 0
    milliseconds: dict[str, float] = field(default_factory=dict)
    counts: list[int] = field(default_factory=list)
    place: list[float] = field(
        default_factory=list
    )  # the share of rows, and the bytes on disk and on the network


def generate(scratch: Path, rows: int) -> Path:
    subprocess.run(["cc", "-O2", "-D_GNU_SOURCE", "-o", scratch / "stations", SOURCE, "-lm"], check=True)
    with open(scratch / "readings.csv", "wb") as file:
        subprocess.run([scratch / "stations", str(rows)], stdout=file, check=True)
    return scratch / "readings.csv"


def stations_of(table: Path) -> list[tuple[float, float]]:
    with open(table) as file:
        return [
            (float(cells[3]), float(cells[2]))
            for cells in (line.split(",") for line in islice(file, 1, STATIONS + 1))
        ]


def square(lon: float, lat: float, reach: float) -> tuple[str, str]:
    west, south, east, north = (
        round(edge, 6) for edge in (lon - reach, lat - reach, lon + reach, lat + reach)
    )
    return (
        f"+bbox={west},{south},{east},{north}",
        f"lon BETWEEN {west} AND {east} AND lat BETWEEN {south} AND {north}",
    )


def questions_for(table: Path, rows: int, count: int) -> list[Question]:
    """No two are alike, so that none can be answered from a cache of answers."""
    questions = []
    days = max(rows // STATIONS // 24 - 1, 1)
    for number, (lon, lat) in enumerate(random.Random(1).sample(stations_of(table), count)):
        start = 1_704_067_200 + number * 7 % days * 86400 + number
        ends = [time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(each)) for each in (start, start + 86400)]
        day = f"+time={ends[0]}..{ends[1]}", f"time >= '{ends[0]}' AND time < '{ends[1]}'"
        box = square(lon, lat, 1.5)
        both = box[0] + day[0], f"{box[1]} AND {day[1]}"
        questions += [
            Question(kind, f"{view}.csv", sql)
            for kind, (view, sql) in zip(KINDS, (box, both, day), strict=True)
        ]
    return questions


def summarise(figures: Figures, questions: list[Question], answers: list[tuple[float, int]]) -> None:
    figures.counts = [count for _, count in answers]
    for kind in KINDS:
        figures.milliseconds[kind] = 1000 * median(
            seconds for each, (seconds, _) in zip(questions, answers, strict=True) if each.kind == kind
        )


def measure_duckdb(table: Path, questions: list[Question]) -> Figures:
    with duck.started(table.parent) as execute:
        figures = Figures(
            execute("SELECT count(*) FROM 'readings.csv' WHERE lat > 89 AND time < '2000-01-01'")[0],
            execute(CONVERSION)[0],
        )
        os.sync()
        summarise(
            figures,
            questions,
            [execute(f"COPY (FROM 'sorted.parquet' WHERE {each.sql}) TO 'answer.csv'") for each in questions],
        )
    figures.stored_bytes = (table.parent / "sorted.parquet").stat().st_size
    return figures


def read_view(path: Path) -> tuple[float, int]:
    start = time.perf_counter()
    with open(path, "rb", buffering=0) as file:
        blocks = list(iter(lambda: file.read(1 << 20), b""))
    return time.perf_counter() - start, sum(block.count(b"\n") for block in blocks) - 1


def site_processes(target: Target) -> list[Path]:
    return [
        Path("/proc") / each.read_text().strip()
        for each in (target.path.parent / "fed/run").glob("site-*.pid")
    ]


def field_of(path: Path, name: str) -> int:
    try:
        return sum(int(line.split()[1]) for line in path.read_text().splitlines() if line.startswith(name))
    except (FileNotFoundError, ProcessLookupError):
        return 0


def helpers_kib(sites: list[Path]) -> int:
    """The peaks of the organisers that are running, together."""
    try:
        children = [
            pid for site in sites for each in site.glob("task/*/children") for pid in each.read_text().split()
        ]
    except (FileNotFoundError, ProcessLookupError):
        return 0
    return sum(field_of(Path("/proc", pid, "status"), "VmHWM") for pid in children)


def organise(target: Target, directory: Path, figures: Figures) -> None:
    subprocess.run([BIN / "atlasctl", "sync", directory], stdout=subprocess.DEVNULL, check=True)
    os.sync()
    sites, start = site_processes(target), time.perf_counter()
    os.setxattr(directory, "user.atlas.layout", b"records")
    with subprocess.Popen([BIN / "atlasctl", "sync", directory], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            figures.peak_mib = max(figures.peak_mib, helpers_kib(sites) / 1024)
            time.sleep(0.1)
    if process.returncode:
        raise SystemExit("bench: the table could not be organised")
    figures.organise_s = time.perf_counter() - start
    placed = json.loads(subprocess.check_output([BIN / "atlasctl", "--json", "where", directory]))["objects"]
    figures.stored_bytes = sum(each["bytes"] for each in placed if each["kind"] == "chunk")
    os.sync()


def forget_chunks(target: Target) -> None:
    for path in target.path.parent.glob("*/atlasfs-objects/**/*"):
        descriptor = os.open(path, os.O_RDONLY)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        os.close(descriptor)


def measure_place(target: Target, directory: Path, table: Path, rows: int) -> list[float]:
    """Bytes as the kernel counts them: on the disk, with cold caches, and on the loopback device."""

    def counters() -> tuple[int, int]:
        return sum(field_of(site / "io", "read_bytes") for site in sites), int(LOOPBACK_BYTES.read_text())

    stations, sites, found = stations_of(table), site_processes(target), []
    for lon, lat in random.Random(2).sample(stations, 5):
        reach = sorted(max(abs(x - lon), abs(y - lat)) for x, y in stations)[PLACE_STATIONS - 1] + 1e-6
        forget_chunks(target)
        before = counters()
        _, count = read_view(directory / f"{square(lon, lat, reach)[0]}.csv")
        found.append((count / rows, *(end - start for start, end in zip(before, counters(), strict=True))))
    return [median(each) for each in zip(*found, strict=True)]


def write_parts(table: Path, directory: Path, rows: int) -> None:
    with open(table, "rb") as file:
        header = file.readline()
        for number in range(FILES):
            (directory / f"{number:04}.csv").write_bytes(header + b"".join(islice(file, -(-rows // FILES))))


def time_scan(target: Target, table: Path) -> float:
    """A file that is open for writing is not organised."""
    (directory := target.path / "scanned").mkdir()
    with open(table, "rb") as source, open(directory / table.name, "wb") as file:
        os.setxattr(directory, "user.atlas.layout", b"records")
        shutil.copyfileobj(source, file, 1 << 20)
        file.flush()
        os.fsync(file.fileno())
        seconds = timed(lambda: read_view(directory / "+bbox=-180,89,180,90+time=..2000.csv"))
        (directory / table.name).unlink()
    return seconds


def measure(table: Path, rows: int, questions: list[Question], sites: int, in_parts: bool) -> Figures:
    figures = Figures()
    with targets.atlasfs(table.parent, "atlasfs", sites - 1) as target:
        (directory := target.path / "readings").mkdir()
        if in_parts:
            write_parts(table, directory, rows)
        else:
            shutil.copyfile(table, directory / table.name)
        organise(target, directory, figures)
        summarise(figures, questions, [read_view(directory / each.view) for each in questions])
        figures.place = measure_place(target, directory, table, rows)
        figures.scan_s = time_scan(target, table) if sites == 1 else 0
    shutil.rmtree(target.path.parent)
    return figures


def report(columns: dict[str, Figures], peer: Figures | None, size: int) -> None:
    def row(label: str, values: list[float], base: float | None, goal: str) -> list[str]:
        cells = [
            f"{figure(value)} ({ratio(base, value) if base else ABSENT})" if value else ABSENT
            for value in values
        ]
        return [label, figure(base) if base else ABSENT, *cells, goal]

    ours = list(columns.values())
    rows = [
        row("Scan, s", [each.scan_s for each in ours], peer.scan_s if peer else None, ABSENT),
        row("Organise, s", [each.organise_s for each in ours], peer.organise_s if peer else None, "3"),
        *(
            row(
                f"{kind}, ms",
                [each.milliseconds[kind] for each in ours],
                peer.milliseconds[kind] if peer else None,
                "1; aim 2",
            )
            for kind in KINDS
        ),
        ["Memory to organise, MiB", ABSENT, *(figure(each.peak_mib) for each in ours), "under 1,024"],
        [
            "Stored, % of the CSV",
            *(figure(100 * each.stored_bytes / size) if each else ABSENT for each in (peer, *ours)),
            "35",
        ],
        ["One place, % of rows", ABSENT, *(f"{100 * each.place[0]:.3f}" for each in ours), "0.05"],
        ["times fewer bytes from disk", ABSENT, *(figure(size / each.place[1]) for each in ours), "1,000"],
        ["times fewer on the network", ABSENT, *(figure(size / each.place[2]) for each in ours), "1,000"],
    ]
    print_table(["Work (times as fast as DuckDB)", "DuckDB", *columns, "Target"], rows)


def run(settings: Settings) -> None:
    print("\n## Records")
    for rows in (settings.rows, 10 * settings.rows):
        table = generate(settings.scratch, rows)
        questions = questions_for(table, rows, VIEWS_A_ROUND * settings.rounds)
        peer = measure_duckdb(table, questions) if settings.peers and duck.is_installed() else None
        columns = {
            name: measure(table, rows, questions, sites, in_parts)
            for name, sites, in_parts in (
                ("1 site", 1, False),
                ("3 sites", 3, False),
                (f"3 sites, {FILES:,} files", 3, True),
            )
        }
        if len({tuple(each.counts) for each in (peer, *columns.values()) if each}) != 1:
            raise SystemExit("bench: the answers differ")
        print(f"\n{rows:,} rows, {table.stat().st_size / 1e9:.2f} GB.")
        report(columns, peer, table.stat().st_size)
